"""Copies a key with ordinary commands, for servers that cannot read each other's DUMP format."""

from collections.abc import Iterator
from typing import Any

from ebb_proxy.backends.backend import Backend
from ebb_proxy.resp.decode import pairs
from ebb_scaler.backend.replies import BackendError

Commands = list[tuple[bytes, ...]]

# Even, so that no pair is parted.
_ARGUMENTS_PER_COMMAND = 1024


async def rebuild(source: Backend, target: Backend, db: int, name: bytes, expiry_ms: int) -> None:
    """An expiry of 0 means none. The source still has the key, so its copy is the current one."""
    commands = await _commands_for(source, db, name)
    if expiry_ms:
        commands.append((b"PEXPIREAT", name, b"%d" % expiry_ms))
    # As one transaction, so that half of a list is never served.
    *queued, done = await target.call_many([(b"MULTI",), (b"DEL", name), *commands, (b"EXEC",)], db)
    for reply in [*queued, *(done if isinstance(done, list) else [done])]:
        if isinstance(reply, BackendError):
            await target.call(b"DEL", name, db=db)
            if str(reply).startswith("OOM"):
                return
            raise reply


async def _commands_for(source: Backend, db: int, name: bytes) -> Commands:
    async def read(command: bytes, *options: bytes) -> Any:
        return await source.call(command, name, *options, db=db)

    match await read(b"TYPE"):
        case b"none":
            return []
        case b"string":
            value = await read(b"GET")
            return [] if value is None else [(b"SET", name, value)]
        case b"list":
            return _in_parts(b"RPUSH", name, await read(b"LRANGE", b"0", b"-1"))
        case b"set":
            return _in_parts(b"SADD", name, await read(b"SMEMBERS"))
        case b"zset":
            # Reversed, since ZADD takes each score before its member.
            return _in_parts(
                b"ZADD", name, (await read(b"ZRANGE", b"0", b"-1", b"WITHSCORES"))[::-1]
            )
        case b"hash":
            return await _hash(source, db, name, await read(b"HGETALL"))
        case b"stream":
            info = await source.call(b"XINFO", b"STREAM", name, b"FULL", b"COUNT", b"0", db=db)
            return list(_stream(name, pairs(info)))
        case kind:
            raise BackendError(
                f"ERR ebbcache: a key of type {kind.decode()} cannot move between servers with "
                "different DUMP formats"
            )


def _in_parts(command: bytes, name: bytes, items: list[bytes]) -> Commands:
    starts = range(0, len(items), _ARGUMENTS_PER_COMMAND)
    return [(command, name, *items[at : at + _ARGUMENTS_PER_COMMAND]) for at in starts]


async def _hash(source: Backend, db: int, name: bytes, items: list[bytes]) -> Commands:
    commands, fields = _in_parts(b"HSET", name, items), items[::2]
    question = (b"HPEXPIRETIME", name, b"FIELDS", b"%d" % len(fields), *fields)
    [expiries] = await source.call_many([question], db)
    if isinstance(expiries, list):
        for field, at_ms in zip(fields, expiries, strict=True):
            if at_ms != -1:
                commands.append(
                    (b"HPEXPIREAT", name, b"%d" % max(at_ms, 1), b"FIELDS", b"1", field)
                )
    elif fields and not str(expiries).startswith("ERR unknown command"):
        raise expiries
    return commands


def _stream(name: bytes, info: dict[bytes, Any]) -> Iterator[tuple[bytes, ...]]:
    for entry_id, fields in info[b"entries"]:
        yield b"XADD", name, entry_id, *fields
    if not info[b"entries"]:
        yield b"XADD", name, b"MAXLEN", b"0", b"0-1", b"", b""
    counts = (b"ENTRIESADDED", b"%d" % info[b"entries-added"])
    deleted = (b"MAXDELETEDID", info[b"max-deleted-entry-id"])
    yield b"XSETID", name, info[b"last-generated-id"], *counts, *deleted
    for group in map(pairs, info[b"groups"]):
        place = (name, group[b"name"])
        read = b"-1" if group[b"entries-read"] is None else b"%d" % group[b"entries-read"]
        yield b"XGROUP", b"CREATE", *place, group[b"last-delivered-id"], b"ENTRIESREAD", read
        for consumer in map(pairs, group[b"consumers"]):
            yield b"XGROUP", b"CREATECONSUMER", *place, consumer[b"name"]
        for entry_id, owner, at_ms, deliveries in group[b"pending"]:
            history = (b"TIME", b"%d" % at_ms, b"RETRYCOUNT", b"%d" % deliveries)
            yield b"XCLAIM", *place, owner, b"0", entry_id, *history, b"FORCE", b"JUSTID"
