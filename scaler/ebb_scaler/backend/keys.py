"""The keys on a server."""

from collections.abc import AsyncIterator

from ebb_scaler.backend.replies import Server, is_blocked, parse_info

Key = tuple[int, bytes]
"""A database number and a key in it."""

SHARED_KEYS = {
    name: b"{ebbcache}:" + name.encode()
    for name in ("inbox", "replies", "lease", "ledger", "plan", "commit")
}
"""Where several ebbcache processes meet, in database 0. Clients are not shown these keys."""


MOVING_KEY = b"{ebbcache}:moving"
"""Where a large key is put together as it moves."""

# What a server spends on a string besides its key and value, before allocator rounding.
KEY_OVERHEAD_BYTES = 64


async def scan_keys(
    server: Server, pattern: bytes = b"*"
) -> AsyncIterator[tuple[int, list[bytes]]]:
    """Every key of an instance, as a database number and a page of its keys."""
    [listing] = await server.call_many([(b"INFO", b"keyspace")])
    if isinstance(listing, Exception) and not is_blocked(listing):
        raise listing
    dbs = [0]  # all that a serverless cache has, which may not list them
    if isinstance(listing, bytes) and b"# Keyspace" in listing:
        dbs = [int(name[2:]) for name in parse_info(listing) if name.startswith("db")]
    for db in dbs:
        cursor = b"0"
        while True:
            cursor, names = await server.call(
                b"SCAN", cursor, b"MATCH", pattern, b"COUNT", b"256", db=db
            )
            yield db, names
            if cursor == b"0":
                break
