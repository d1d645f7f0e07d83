"""Blocking commands. Each waits on a connection of the client's own, and follows a resize."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from ebb_proxy.backends.backend import Backend
from ebb_proxy.commands.command import Command
from ebb_proxy.commands.keys import stream_options
from ebb_proxy.redis.handlers.interface import Client, Job, Outcome
from ebb_proxy.redis.handlers.keyed import checked, objection
from ebb_proxy.redis.handlers.plan import bring_keys
from ebb_proxy.redis.state.waiters import Waiter
from ebb_proxy.resp.decode import decode
from ebb_proxy.resp.frame import Frame, encode
from ebb_proxy.transport.request import keys_of, make_request

TIMED_OUT = (b"*-1\r\n", b"$-1\r\n", b"_\r\n")
_LONGEST_TIMEOUT_S = 1e12


async def _block(client: Client, frame: Frame, command: Command) -> bytes:
    fleet = client.server.fleet
    indexes = command.key_indexes(frame)
    slot = frame.slot(indexes[0]) if indexes else 0
    while True:
        async with fleet.slot_map_lock.steady():
            backend = fleet.router.backend_by_slot[slot]
            failure = await bring_keys(client, backend, keys_of(frame, indexes, client.db))
            if failure := failure or backend.links.outage:
                return failure
            if command.name == b"xread" and fleet.router.sharded:
                frame = await pin_stream_ends(partial(_ask, backend, client.db), frame, indexes)
            link = backend.links.borrow(client.db, client.protocol)
            waiter = client.server.waiters.by_client[client.session.id] = Waiter(
                slot, backend, link
            )
            request = make_request(frame, command, client.db, client.protocol, waiter.sink)
            request.key_indexes = indexes
            request.link = link
            request.keys_arrived = True
            # It only moves an element. Held for room, it would hold up the resize that makes it.
            request.grows = False
            # Through the gate, or it could pop a watched key between a check and its commit.
            backend.submit(request)
        started_s = time.monotonic()
        reply = await wait_for(client, waiter)
        if reply in TIMED_OUT and client.gone:
            # As in Redis, what it had queued behind the wait is never run.
            client.close()
            return b""
        if reply not in TIMED_OUT or not waiter.resume:
            return reply
        frame = with_time_left(frame, command, time.monotonic() - started_s)


def blocking(client: Client, frame: Frame, command: Command, block: Job = _block) -> Outcome:
    if command.name.startswith(b"xread") and b"block" not in stream_options(frame):
        return checked(client, frame, command)
    return objection(client, frame, command) or block(client, frame, command)


async def wait_for(client: Client, waiter: Waiter) -> bytes:
    gone = asyncio.get_running_loop().create_future()

    def on_gone() -> None:
        if not gone.done():
            gone.set_result(None)

    client.on_gone.append(on_gone)
    try:
        if not client.gone:
            await asyncio.wait([waiter.sink.reply, gone], return_when=asyncio.FIRST_COMPLETED)
        if not waiter.sink.reply.done():
            await waiter.interrupt(resume=False)
        return await waiter.sink.reply
    finally:
        client.on_gone.remove(on_gone)
        del client.server.waiters.by_client[client.session.id]
        waiter.release_link()


def _ask(backend: Backend, db: int, key: bytes, command: Sequence[bytes]) -> Awaitable[bytes]:
    return backend.ask(command, db)


async def pin_stream_ends(
    ask: Callable[[bytes, Sequence[bytes]], Awaitable[bytes]], frame: Frame, indexes: list[int]
) -> Frame:
    """Turn each `$` into an ID. Asked again after a resize, `$` would skip what came between."""
    arguments = frame.arguments()
    for index in indexes:
        if arguments[index + len(indexes)] == b"$":
            question = (b"XREVRANGE", arguments[index], b"+", b"-", b"COUNT", b"1")
            last = decode(await ask(arguments[index], question))
            if isinstance(last, list):
                arguments[index + len(indexes)] = last[0][0] if last else b"0-0"
    return encode(arguments)


def with_time_left(frame: Frame, command: Command, waited_s: float) -> Frame:
    """A cluster redirects before it reads the time-out, so a bad one must stay bad."""
    arguments = frame.arguments()
    if command.name.startswith(b"xread"):
        index = stream_options(frame)[b"block"]
        if (timeout_ms := frame.integer(index, 0)) > 0:
            arguments[index] = b"%d" % max(timeout_ms - 1000 * waited_s, 1)
    elif command.group != "learned":
        index = 1 if command.name.endswith(b"mpop") else -1
        try:
            timeout_s = float(arguments[index])
        except ValueError:  # a spelling that only C reads, such as hexadecimal
            return frame
        if 0 < timeout_s < _LONGEST_TIMEOUT_S and b"_" not in arguments[index]:
            arguments[index] = b"%.3f" % max(timeout_s - waited_s, 0.002)
    return encode(arguments)
