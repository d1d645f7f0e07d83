"""flush_all: hide every earlier item at once, then delete them and leave Redis clients' keys."""

import asyncio
import logging

from ebb_policy.costs.pricing import MEMCACHED_PREFIX
from ebb_proxy.backends.backend import Backend
from ebb_proxy.memcached import terms
from ebb_proxy.memcached.operation import Voice, make_operation
from ebb_proxy.memcached.storage import script
from ebb_proxy.memcached.storage.store import Store
from ebb_proxy.resp.replies import is_error
from ebb_proxy.routing.fleet import MAX_PASSES, Fleet
from ebb_proxy.transport.request import ListSink
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.supervisor import supervise

log = logging.getLogger(__name__)

_PAGE_KEYS = b"256"
_RETRY_S = 1.0


class Flusher:
    def __init__(self, fleet: Fleet, store: Store) -> None:
        self._fleet = fleet
        self._store = store
        self._timer: asyncio.TimerHandle | None = None
        self._unfinished: asyncio.Task[None] | None = None

    async def flush(self, delay_s: int) -> None:
        """As in memcached, it replaces a delayed flush that is not yet due."""
        if self._timer is not None:
            self._timer.cancel()
        if delay_s > 0:
            self._timer = asyncio.get_running_loop().call_later(delay_s, self._start)
            return
        self._store.flushed_before = self._store.stamps.next()
        try:
            await self._sweep()
        except BackendError:
            self._finish_later()
            raise

    def close(self) -> None:
        for pending in (self._timer, self._unfinished):
            if pending is not None:
                pending.cancel()

    def _start(self) -> None:
        self._store.flushed_before = self._store.stamps.next()
        self._finish_later()

    def _finish_later(self) -> None:
        if self._unfinished is None or self._unfinished.done():
            self._unfinished = supervise("flush_all", self._finish)

    async def _finish(self) -> None:
        failures = 0
        while self._store.flushed_before:
            try:
                await self._sweep()
            except BackendError as error:
                failures += 1
                if failures.bit_count() == 1:
                    log.warning("flush_all has yet to finish, and will try again: %s", error)
                await asyncio.sleep(_RETRY_S)

    async def _sweep(self) -> None:
        cutoff = self._store.flushed_before
        for _ in range(MAX_PASSES):
            while not await self._sweep_pass(cutoff):
                pass
            if not await self._fleet.may_have_moved(self._fleet.generation):
                break
        if self._store.flushed_before == cutoff:
            self._store.flushed_before = 0

    async def _sweep_pass(self, cutoff: int) -> bool:
        """Keys move only forward through `scan_order`. False if the slot map changed on the way."""
        fleet = self._fleet
        generation = fleet.generation
        for shard in list(fleet.scan_order):
            cursor: bytes | None = b"0"
            while cursor is not None:
                # A page at a time, so that a resize and the clients behind it wait only briefly.
                async with fleet.slot_map_lock.steady(), fleet.keys_still():
                    if fleet.generation != generation:
                        return False
                    backend = fleet.shards.get(shard)
                    if backend is None or backend not in fleet.serving:
                        break
                    cursor = await self._sweep_page(backend, cursor, cutoff)
        return True

    async def _sweep_page(self, backend: Backend, cursor: bytes, cutoff: int) -> bytes | None:
        pattern = MEMCACHED_PREFIX + b"*"
        cursor, names = await backend.call(b"SCAN", cursor, b"MATCH", pattern, b"COUNT", _PAGE_KEYS)
        sink = ListSink(len(names))
        for name in names:
            operation = make_operation(terms.SWEEP, [name.removeprefix(MEMCACHED_PREFIX)], Voice())
            operation.sink, operation.protocol = sink, 2
            operation.stamp, operation.flushed_before = self._store.stamps.next(), cutoff
            script.prepare(operation, 0)
            # Past the gate, where it could wait behind a move that our own lock holds up.
            backend.links.send(operation)
        for reply in await sink.replies if names else ():
            if is_error(reply):
                raise BackendError(self._store.explain(reply).decode(errors="replace"))
        return None if cursor == b"0" else cursor
