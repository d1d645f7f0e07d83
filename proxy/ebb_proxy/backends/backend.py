"""The gate in front of one instance.

Requests normally pass straight through. They wait, in order, for four things: the scaler to
finish deleting keys, room for a write, a key to arrive from its previous instance, or a value from
an origin to be stored before it is overwritten.
"""

import asyncio
import itertools
import logging
import math
from collections import deque
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from typing import Any, Protocol

from ebb_proxy.backends.fills import Fills
from ebb_proxy.backends.links import Links
from ebb_proxy.resp import wire
from ebb_proxy.resp.decode import decode
from ebb_proxy.resp.frame import encode
from ebb_proxy.transport.request import FutureSink, ListSink, Request, make_request
from ebb_scaler.backend import keys as backend_keys
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.interface import Listener
from ebb_scaler.backend.keys import Key
from ebb_scaler.backend.replies import BackendError, parse_info
from ebb_scaler.eviction import watermarks

log = logging.getLogger(__name__)

# Copied so that the compiled module holds them as C numbers.
KEY_OVERHEAD_BYTES = backend_keys.KEY_OVERHEAD_BYTES
LARGE_VALUE_BYTES = watermarks.LARGE_VALUE_BYTES
MAX_HELD_CHECKS = 4
MAX_REQUESTS_PER_FETCH = 256
_TOO_LARGE = wire.error("OOM command not allowed when it is larger than an instance's 'maxmemory'.")


class Inbound(Protocol):
    """Brings the keys that a resize has given to an instance."""

    def awaits(self, key: Key) -> bool: ...

    async def fetch(self, keys: Iterable[Key], in_demand: bool) -> dict[Key, BackendError]: ...


class Backend:
    def __init__(self, links: Links, listener: Listener, fills: Fills) -> None:
        self.links = links
        self.shard = links.instance.shard
        self.written_bytes = 0
        self.largest_write_bytes = math.inf
        self.inbound: Inbound | None = None
        self._listener = listener
        self._fills = fills
        self._filling = fills.by_name
        # Bounded by the clients' windows.
        self._waiting: deque[Request] = deque()
        self._gated = False
        self._paused = False
        self._pausing = asyncio.Lock()
        self._warn_at_bytes = self._hold_at_bytes = math.inf
        self._wanted_bytes = 0
        self._held_checks = 0
        self._marks_moved = asyncio.Event()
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

    async def identify(self) -> str:
        return parse_info(await self.call(b"INFO", b"server")).get("run_id", "")

    @property
    def up(self) -> bool:
        return self.links.outage is None

    def submit(self, request: Request) -> None:
        size_bytes = len(request.frame.data)
        if (
            not self._gated
            and not self._filling
            and (
                not request.grows
                or (size_bytes <= self.largest_write_bytes and self._admit(size_bytes))
            )
        ):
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
            if request.grows and len(request.frame.data) > self.largest_write_bytes:
                # The server would refuse it too, but only after evicting every key to make room.
                self._waiting.popleft().sink.on_reply(request, _TOO_LARGE)
            elif self._lacks_keys(request):
                self._fetching = asyncio.create_task(self._fetch_keys())
            elif self._filling and self._fills.is_overtaken(request):
                self._waiting.popleft().sink.on_reply(request, wire.nil(request.protocol))
            elif self._filling and not self._fills.make_way(request, self):
                break
            elif not request.grows or self._admit(len(request.frame.data)):
                if self._filling:
                    self._fills.sending(request, self)
                self.links.send(self._waiting.popleft())
            else:
                break
        self._gated = bool(self._waiting or self._paused or self.inbound)

    def take_waiting(self) -> list[Request]:
        waiting = list(self._waiting)
        self._waiting.clear()
        # A fetch that is under way must not vouch for their keys on another instance.
        self._fetching_for.clear()
        return waiting

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Have the instance to oneself. Whoever pauses several does so in shard order."""
        async with self._pausing:
            self._paused = self._gated = True
            try:
                await self.links.drain()
                yield
            finally:
                self._paused = False
                self.release()

    # Room for writes

    @property
    def held_bytes(self) -> int:
        return self._wanted_bytes

    def _admit(self, size_bytes: int) -> bool:
        size_bytes += size_bytes if size_bytes >= LARGE_VALUE_BYTES else KEY_OVERHEAD_BYTES
        if self.written_bytes + size_bytes > self._warn_at_bytes:
            self._listener.needs_room(self.shard)
            if self.written_bytes + size_bytes > self._hold_at_bytes:
                self._wanted_bytes = max(self._wanted_bytes, size_bytes)
                return False
        self.written_bytes += size_bytes
        return True

    async def reserve(self, size_bytes: int) -> None:
        while not self._admit(size_bytes):
            self._marks_moved.clear()
            await self._marks_moved.wait()

    def set_write_marks(self, warn_at_bytes: float, hold_at_bytes: float) -> None:
        self._warn_at_bytes = warn_at_bytes
        self._hold_at_bytes = hold_at_bytes
        self._wanted_bytes = self._held_checks = 0
        self._marks_moved.set()
        self.release()

    def check(self) -> None:
        self.links.check()
        self._held_checks = self._held_checks + 1 if self._wanted_bytes else 0
        if self._held_checks > MAX_HELD_CHECKS:
            log.warning("No room was made on %s in time, so its own LRU evicts", self.instance.name)
            self.set_write_marks(self.written_bytes, math.inf)

    # Keys that a resize has yet to bring

    def _lacks_keys(self, request: Request) -> bool:
        if self.inbound is None or request.keys_arrived:
            return False
        return any(map(self.inbound.awaits, request.all_keys()))

    async def _fetch_keys(self) -> None:
        requests = self._fetching_for = list(
            itertools.islice(self._waiting, MAX_REQUESTS_PER_FETCH)
        )
        failures: dict[Key, BackendError] = {}
        keys = [key for request in requests for key in request.all_keys()]
        try:
            if self.inbound is not None:
                failures = await self.inbound.fetch(keys, in_demand=True)
        except Exception as error:
            log.exception("Keys could not be moved to %s", self.instance.name)
            failures = dict.fromkeys(keys, BackendError(f"ERR ebbcache: a move failed: {error!r}"))
        for request in requests:
            request.keys_arrived = True
            failed = (
                [failures[key] for key in request.all_keys() if key in failures] if failures else []
            )
            if failed and request in self._waiting:
                self._waiting.remove(request)
                self.links.fail(request, wire.error(str(failed[0])))
        self._fetching = None
        self._fetching_for = []
        self.release()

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
        for command in commands:
            self.links.send(make_request(encode(list(command)), None, db, 2, sink))
        return list(map(decode, await sink.replies))

    async def call(self, *command: bytes, db: int = 0) -> Any:
        reply = decode(await self.ask(command, db))
        if isinstance(reply, BackendError):
            raise reply
        return reply
