"""The gate in front of one instance.

Requests normally pass straight through. They wait, in order, for three things: the scaler to
finish deleting keys, a key to arrive from another instance, or a value from an origin to be
stored before it is overwritten. A write also waits for room, which the scaler grants.
"""

import asyncio
import itertools
import logging
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from typing import Any, Protocol

from ebb_proxy.backends.fills import Fills
from ebb_proxy.backends.held_writes import HeldWrites
from ebb_proxy.backends.link import CHECKS_PER_TIMEOUT
from ebb_proxy.backends.links import Links
from ebb_proxy.commands.command import Command
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import Frame, encode
from ebb_proxy.resp.replies import decode
from ebb_proxy.transport.request import FutureSink, ListSink, Request, Sink, make_request
from ebb_proxy.transport.stats import Stats
from ebb_scaler.backend import keys as backend_keys
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.interface import Listener, Room, Shortage
from ebb_scaler.backend.keys import Key
from ebb_scaler.backend.replies import BackendError, NoRoom
from ebb_scaler.eviction import watermarks

log = logging.getLogger(__name__)

# Copied so that the compiled module holds them as C numbers.
ARGUMENT_OVERHEAD_BYTES = backend_keys.KEY_OVERHEAD_BYTES // 2
LARGE_VALUE_BYTES = watermarks.LARGE_VALUE_BYTES
MAX_BOUNCES = 16
REFUSALS_LOGGED_EVERY_S = 10.0
MAX_REQUESTS_PER_FETCH = 256
# The server starts on a long pipeline of ours while we still write its end.
COMMANDS_PER_WRITE = 96
_TOO_LARGE = wire.error("OOM command not allowed when it is larger than an instance's 'maxmemory'.")
_FULL = wire.error("OOM command not allowed when used memory > 'maxmemory'.")
_SCRIPTS = {b"eval", b"evalsha", b"fcall"}
# What we ask of one key that the server counts in `keyspace_hits` or `keyspace_misses`.
_LOOKUPS = {b"DUMP", b"EXISTS", b"GETRANGE", b"OBJECT", b"PEXPIRETIME", b"PTTL", b"STRLEN", b"TYPE"}
ASK_AGAIN = b"+the slots have moved\r\n"


def room_for(frame: Frame) -> int:
    """About the most that a server's memory grows by as it takes a command."""
    size_bytes = len(frame.data)
    largest_bytes = 0
    if size_bytes >= LARGE_VALUE_BYTES:
        for index in range(frame.count):
            largest_bytes = max(largest_bytes, frame.length(index))
    return size_bytes + largest_bytes + ARGUMENT_OVERHEAD_BYTES * frame.count


class Reservation(Request):
    """Stands in at the gate for a request that will be sent later."""

    def __init__(self, steps: list[tuple[Frame, Command]], keys: Sequence[Key]) -> None:
        self._steps = steps
        self._keys = list(keys)

    def commands(self) -> list[tuple[Frame, Command]]:
        return self._steps

    def all_keys(self) -> list[Key]:
        return self._keys


class _OnBehalf(FutureSink):
    def __init__(self, client: Sink | None) -> None:
        super().__init__()
        self._client = client

    def client(self) -> Sink:
        return self._client or self


class Unreturned(Protocol):
    """Keys that were borrowed, and that an outage has kept from coming back."""

    def failure_for(self, keys: Iterable[Key]) -> bytes | None: ...

    async def settle(self) -> None: ...


class Inbound(Protocol):
    """Brings the keys that a resize has given to an instance."""

    def awaits(self, key: Key) -> bool: ...

    async def fetch(self, keys: Iterable[Key], in_demand: bool) -> dict[Key, BackendError]: ...

    async def read_at_source(self, reads: list[Request]) -> list[bytes | None]: ...

    def holding(self, key: Key) -> AbstractAsyncContextManager["Backend | None"]: ...


class Backend:
    def __init__(
        self,
        links: Links,
        listener: Listener,
        fills: Fills,
        stats: Stats,
        slot_of: Callable[[Key], int],
    ) -> None:
        self.links = links
        self.shard = links.instance.shard
        self.written_bytes = 0
        self._refusal_logged_at_s = -math.inf
        self.arrived_bytes = 0
        self._stats = stats
        self._slot_of = slot_of
        self.room = Room()
        self.inbound: Inbound | None = None
        self.unreturned: Unreturned | None = None
        self._listener = listener
        self._fills = fills
        self._filling = fills.by_name
        # Bounded by the clients' windows.
        self._waiting: deque[Request] = deque()
        self._gated = False
        self._paused = False
        self._pausing = asyncio.Lock()
        self._pauser: asyncio.Task[Any] | None = None
        # The first write asks for room.
        self._warn_at_bytes = self._hold_at_bytes = 0.0
        self._held = HeldWrites()
        self._checks_since_grant = 0
        self._fetching: asyncio.Task[None] | None = None
        self._fetching_for: list[Request] = []

    @property
    def instance(self) -> Instance:
        return self.links.instance

    @property
    def is_cut_off(self) -> bool:
        return self.links.is_cut_off

    def cut_off(self, reason: str) -> None:
        self.links.cut_off(reason)
        # What waits fails now. Whatever takes the instance's place must be asked for room.
        self.grant(Room(), 0)
        self._warn_at_bytes = self._hold_at_bytes = 0

    @property
    def run_id(self) -> str:
        return self.links.run_id

    def refuse_servers(self, description_by_run_id: Mapping[str, str]) -> None:
        self.links.other_servers = description_by_run_id

    def go_down(self, reason: str) -> None:
        self.links.go_down(reason)

    @property
    def up(self) -> bool:
        return self.links.outage is None

    def submit(self, request: Request) -> None:
        if not self._gated and not self._filling and (not request.grows or self._admit(request)):
            self.links.send(request)
        else:
            self._waiting.append(request)
            self._gated = True
            if len(self._waiting) == 1:
                self.release()

    def release(self) -> None:
        """Send on whatever need wait no longer."""
        while self._waiting and not self._paused and self._fetching is None:
            request = self._waiting[0]
            if self._held.clients and request.sink.client() in self._held.clients:
                self._held.add(self._waiting.popleft())
            elif self.unreturned is not None and self.unreturned.failure_for(request.all_keys()):
                self._fetching = asyncio.create_task(self._await_return(request, self.unreturned))
            elif self._lacks_keys(request):
                self._fetching = asyncio.create_task(self._fetch_keys())
            elif self._filling and self._fills.is_overtaken(request):
                self._waiting.popleft().sink.on_reply(request, wire.nil(request.protocol))
            elif self._filling and not self._fills.make_way(request, self):
                break
            elif not request.grows or self._admit(request) or not self.up:
                if self._filling:
                    self._fills.sending(request, self)
                self.links.send(self._waiting.popleft())
            elif request.write_bytes >= self.room.refuse_from_bytes:
                self._refuse(self._waiting.popleft())
            else:
                self._held.add(self._waiting.popleft())
        self._gated = bool(
            self._waiting or self._paused or self.inbound or self.unreturned or self._held.clients
        )

    @property
    def is_open(self) -> bool:
        return not self._gated

    def keeps_waiting(self, client: Sink) -> bool:
        """Whether one of its requests is at the gate."""
        clients = (request.sink.client() for request in self._waiting)
        return client in self._held.clients or client in clients

    def withdraw(self, request: Request) -> bool:
        """False if it has passed the gate."""
        if request not in self._waiting:
            return False
        self._waiting.remove(request)
        self.release()
        return True

    def take_waiting(self) -> list[Request]:
        waiting = [*self._held.take(), *self._waiting]
        self._waiting.clear()
        # A fetch that is under way must not vouch for their keys on another instance.
        self._fetching_for.clear()
        return waiting

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Have the instance to oneself. Whoever pauses several does so in shard order."""
        if self._pauser is asyncio.current_task():
            yield
            return
        async with self._pausing:
            self._paused = self._gated = True
            self._pauser = asyncio.current_task()
            try:
                await self.links.drain()
                yield
            finally:
                self._paused, self._pauser = False, None
                self.release()

    # Room for writes

    @property
    def shortage(self) -> Shortage:
        return self._held.shortage(self._slot_of)

    def _admit(self, request: Request) -> bool:
        size_bytes = request.write_bytes
        if not size_bytes:
            size_bytes = request.write_bytes = room_for(request.frame)
        if size_bytes > 0:
            if self.written_bytes + size_bytes > self._warn_at_bytes:
                self._listener.needs_room(self.shard)
                if self.written_bytes + size_bytes > self._hold_at_bytes:
                    return False
            self.written_bytes += size_bytes
        request.gate = self
        return True

    def take_room(self, size_bytes: int) -> bool:
        """For a write that is sent later. False if it would have to wait."""
        if self.written_bytes + size_bytes > self._warn_at_bytes:
            return False
        self.written_bytes += size_bytes
        return True

    def reserve(
        self,
        size_bytes: int,
        steps: list[tuple[Frame, Command]],
        keys: Sequence[Key] = (),
        client: Sink | None = None,
    ) -> "asyncio.Future[bytes]":
        """Wait for room, for keys, and for the client's earlier requests to pass.

        Gives an error if there is no room, and `ASK_AGAIN` after a resize.
        """
        sink, request = _OnBehalf(client), Reservation(steps, keys)
        request.frame, request.protocol, request.sink = encode([b"PING"]), 2, sink
        request.grows, request.write_bytes = size_bytes > 0, size_bytes
        self.submit(request)
        return sink.reply

    def grant(self, room: Room, since_bytes: int) -> None:
        self.room = room
        self._warn_at_bytes = since_bytes + room.warn_bytes
        self._hold_at_bytes = since_bytes + room.hold_bytes
        self._checks_since_grant = 0
        self._waiting.extendleft(reversed(self._held.take()))
        self.release()
        # A later write gets a new look, as keys may have been deleted by then.
        self.room = room._replace(refuse_from_bytes=math.inf)

    def bounce(self, request: Request, reply: bytes) -> None:
        """The server was full, perhaps only of buffers. The write waits, and goes again."""
        request.gate = None
        request.bounces += 1
        unmanaged = self._hold_at_bytes == math.inf
        if unmanaged or request.link is not None or request.bounces > MAX_BOUNCES:
            self.count_refusal()
            request.sink.on_reply(request, reply)
            return
        request.write_bytes = max(request.write_bytes, len(request.frame.data))
        self._warn_at_bytes = self._hold_at_bytes = 0
        self._held.add(request, bounced=True)
        self._gated = True
        self._listener.needs_room(self.shard)

    def count_refusal(self) -> None:
        """The server's own. The scaler logs those that it decides on."""
        self._stats.refused_writes += 1
        if time.monotonic() - self._refusal_logged_at_s > REFUSALS_LOGGED_EVERY_S:
            self._refusal_logged_at_s = time.monotonic()
            log.warning("Refusing writes with OOM: %s is at its maxmemory", self.instance.name)

    def _refuse(self, request: Request) -> None:
        writes = {command.name for _, command in request.commands() if command.grows}
        if self.room.server_refuses and writes and writes <= _SCRIPTS:
            # Only the server can tell whether a script adds anything, and this one may free room.
            self.links.send(request)
            return
        self._stats.refused_writes += 1
        reply = _TOO_LARGE if request.write_bytes > self.room.capacity_bytes else _FULL
        request.sink.on_reply(request, wire.exec_aborted(reply) if request.extra_replies else reply)

    def check(self) -> None:
        self.links.check()
        self._checks_since_grant = self._checks_since_grant + 1 if self._held.clients else 0
        if self._checks_since_grant > CHECKS_PER_TIMEOUT:
            log.warning(
                "No room was made on %s in time, so it is left to itself", self.instance.name
            )
            self.grant(Room(warn_bytes=0), self.written_bytes)

    # Keys that have yet to arrive

    async def _await_return(self, request: Request, unreturned: Unreturned) -> None:
        try:
            await unreturned.settle()
        finally:
            failure = unreturned.failure_for(request.all_keys())
            if failure is not None and request in self._waiting:
                self._waiting.remove(request)
                self.links.fail(request, failure)
            self._fetching = None
            self.release()

    def _lacks_keys(self, request: Request) -> bool:
        if self.inbound is None or request.keys_arrived:
            return False
        return any(map(self.inbound.awaits, request.all_keys()))

    async def _fetch_keys(self) -> None:
        requests = self._fetching_for = list(
            itertools.islice(self._waiting, MAX_REQUESTS_PER_FETCH)
        )
        failures: dict[Key, BackendError] = {}
        try:
            if (inbound := self.inbound) is not None:
                await self._answer_reads(inbound, requests)
                keys = [key for request in requests for key in request.all_keys()]
                failures = await inbound.fetch(keys, in_demand=True)
        except Exception as error:
            log.exception("Keys could not be moved to %s", self.instance.name)
            keys = [key for request in requests for key in request.all_keys()]
            failures = dict.fromkeys(keys, BackendError(f"ERR ebbcache: a move failed: {error!r}"))
        for request in requests:
            request.keys_arrived = True
            failed = (
                [failures[key] for key in request.all_keys() if key in failures] if failures else []
            )
            if failed and isinstance(failed[0], NoRoom):
                failed = await self._serve_at_source(request, failed)
            if failed and request in self._waiting:
                self._waiting.remove(request)
                self.links.fail(request, wire.error(str(failed[0])))
        self._fetching = None
        self._fetching_for = []
        self.release()

    async def _answer_reads(self, inbound: Inbound, requests: list[Request]) -> None:
        """A GET needs no move: a key that its source still has is current there.

        Those that are answered leave `requests`. None passes a write of its client or its key.
        """
        # During a pause a source may hold a borrowed copy.
        if self._paused or self._filling or self.unreturned is not None:
            return
        reads, writers, written = [], set(self._held.clients), set[Key]()
        for request in requests:
            if not _is_plain_get(request):
                if request.command is None or request.undeclared:
                    break
                writers.add(request.sink.client())
                written.update(request.all_keys())
            elif request.sink.client() not in writers and written.isdisjoint(request.all_keys()):
                reads.append(request)
        replies = await inbound.read_at_source(reads)
        # A resize or a client may have taken some back meanwhile.
        waiting = set(self._waiting).intersection(requests)
        found = {
            r: reply for r, reply in zip(reads, replies, strict=True) if reply and r in waiting
        }
        if found:
            requests[:] = [request for request in requests if request not in found]
            self._waiting = deque([request for request in self._waiting if request not in found])
        for request, reply in found.items():
            self.links.answer(request, reply)

    async def _serve_at_source(
        self, request: Request, failed: list[BackendError]
    ) -> list[BackendError]:
        """A key with no room here can still be read or deleted. Returns what stops the request."""
        keys = request.all_keys()
        is_plain = request.command is not None and request.link is None and len(keys) == 1
        if self.inbound is None or request.grows or not is_plain:
            return failed
        try:
            async with self.inbound.holding(keys[0]) as source:
                if source is not None and request.keys_arrived and request in self._waiting:
                    if self._filling or request.sink.client() in self._held.clients:
                        return failed
                    self._waiting.remove(request)
                    source.links.send(request)
                    await source.ask([b"PING"], request.db, request.protocol)
        except BackendError as error:
            return [error]
        return []

    async def end_inbound(self) -> None:
        """Every key has arrived."""
        self.inbound = None
        if self._fetching is not None:
            await asyncio.wait([self._fetching])
        self.release()

    # The proxy's and the scaler's own commands

    def ask(
        self, command: Sequence[bytes], db: int = 0, protocol: int = 2
    ) -> "asyncio.Future[bytes]":
        """Send a command past the gate."""
        sink = FutureSink()
        self.links.send(make_request(encode(list(command)), None, db, protocol, sink))
        return sink.reply

    async def call_many(self, commands: Sequence[Sequence[bytes]], db: int = 0) -> list[Any]:
        if not commands:
            return []
        sink = ListSink(len(commands))
        self._send_all(commands, db, sink)
        return list(map(decode, await sink.replies))

    def _send_all(self, commands: Sequence[Sequence[bytes]], db: int, sink: Sink) -> None:
        for count, command in enumerate(commands, 1):
            name = command[0]
            self._stats.own_lookups += len(command) - 1 if name == b"MGET" else name in _LOOKUPS
            self.links.send(make_request(encode(list(command)), None, db, 2, sink))
            if not count % COMMANDS_PER_WRITE:
                self.links.flush_shared(db, 2)

    async def call(self, *command: bytes, db: int = 0) -> Any:
        reply = decode(await self.ask(command, db))
        if isinstance(reply, BackendError):
            raise reply
        return reply


async def pause(pauses: AsyncExitStack, backends: Iterable[Backend]) -> None:
    """Always in shard order, so that two who want the same instances cannot deadlock."""
    for backend in sorted(backends, key=_shard_of):
        await pauses.enter_async_context(backend.paused())


def _is_plain_get(request: Request) -> bool:
    command = request.command
    is_get = command is not None and command.name == b"get"
    return is_get and request.link is None and not request.extra_replies


def _shard_of(backend: Backend) -> int:
    return backend.shard
