"""The keys on a server."""

import json
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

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

BORROWING_KEY = b"{ebbcache}:borrowing"
"""Holds a `LoanRecord`, while a database has copies of keys that live on other instances."""
BORROWED_KEY = b"{ebbcache}:borrowed"
"""The same record, renamed once the copies are the ones that count."""
LOAN_KEYS = (BORROWING_KEY, BORROWED_KEY)
_LOAN_FORMAT = 1

# What a server spends on a string besides its key and value, before allocator rounding.
KEY_OVERHEAD_BYTES = 64


class LoanRecord(NamedTuple):
    token: str
    run_id: str
    """Of the server that took the copies. One that has restarted may have an old record."""
    names: list[bytes]

    def encode(self) -> bytes:
        names = [name.decode("latin-1") for name in self.names]
        return json.dumps([_LOAN_FORMAT, self.token, self.run_id, names]).encode()

    @classmethod
    def decode(cls, data: object) -> "LoanRecord | None":
        try:
            match json.loads(data) if isinstance(data, bytes) else None:
                case [number, str(token), str(run_id), list(names)] if number == _LOAN_FORMAT:
                    return cls(token, run_id, [str(name).encode("latin-1") for name in names])
        except ValueError:
            pass
        return None


async def databases_of(server: Server) -> list[int]:
    """Those that have keys."""
    [listing] = await server.call_many([(b"INFO", b"keyspace")])
    if isinstance(listing, Exception) and not is_blocked(listing):
        raise listing
    if isinstance(listing, bytes) and b"# Keyspace" in listing:
        return [int(name[2:]) for name in parse_info(listing) if name.startswith("db")]
    return [0]  # all that a serverless cache has, which may not list them


async def scan_keys(
    server: Server,
    pattern: bytes = b"*",
    only_db: int | None = None,
    page_keys: int | Callable[[], int] = 256,
) -> AsyncIterator[tuple[int, list[bytes]]]:
    """Every key of an instance, as a database and a page of its keys. Copies are left out."""
    for db in await databases_of(server) if only_db is None else [only_db]:
        cursor, run_id = None, ""
        while cursor != b"0":
            count = page_keys() if callable(page_keys) else page_keys
            scan = (b"SCAN", cursor or b"0", b"MATCH", pattern, b"COUNT", b"%d" % count)
            # In one pipeline, so that no loan can end between the two.
            page, records = await server.call_many([scan, (b"MGET", *LOAN_KEYS)], db)
            if isinstance(page, Exception):
                raise page
            if cursor is not None and server.run_id != run_id:
                cursor = None  # it came from another process, whose keys are in another order
                continue
            (cursor, names), run_id = page, server.run_id
            passing = {MOVING_KEY, *LOAN_KEYS}
            for record in map(LoanRecord.decode, records if isinstance(records, list) else ()):
                passing.update(record.names if record else ())
            yield db, [name for name in names if name not in passing]
