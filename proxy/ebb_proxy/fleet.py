"""The instances behind the proxy and the slots that each serves. The scaler drives it."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

from ebb_policy.slots import key_slot
from ebb_proxy.backend import Backend
from ebb_proxy.layout_lock import LayoutLock
from ebb_proxy.link import CHECKS_PER_TIMEOUT
from ebb_proxy.links import Links
from ebb_proxy.recorder import Recorder
from ebb_proxy.router import Router
from ebb_proxy.settings import Limits
from ebb_proxy.stats import Stats
from ebb_proxy.transfer import Transfer
from ebb_proxy.writer import Turn
from ebb_scaler.data_path import BackendError, Key, scan_keys
from ebb_scaler.provisioners.base import Instance


class FleetObserver:
    """Something with state on the instances, which must follow a resize."""

    async def attached(self, backend: Backend) -> None:
        """The instance is about to get its first slots."""

    async def slots_moving(self, slots: set[int]) -> None:
        """These slots change owner as soon as this returns."""

    def detached(self, backend: Backend) -> None:
        """The instance is about to be disconnected."""


class Fleet:
    def __init__(
        self, recorder: Recorder, limits: Limits, sharded: bool, tls: ssl.SSLContext | None = None
    ) -> None:
        self.recorder = recorder
        self.limits = limits
        self.tls = tls
        self.turn = Turn()
        self.stats = Stats()
        self.router = Router(sharded)
        self.layout = LayoutLock()
        self.shards: dict[int, Backend] = {}
        self.owners: list[int] = []
        self.observers: list[FleetObserver] = []
        self.on_pressure: Callable[[int], None] = lambda shard: None
        # Counts changes of the slot map. Keys only ever move forward through `scan_order`.
        self.generation = 0
        self.scan_order: list[int] = []
        self._watchdog = asyncio.create_task(self._watch())

    @property
    def requests(self) -> int:
        return self.stats.requests

    def flush_accesses(self) -> None:
        self.recorder.flush()

    async def attach(self, instance: Instance) -> None:
        links = Links(self.turn, self.recorder, instance, self.tls)
        backend = Backend(links, lambda shard: self.on_pressure(shard))
        async with self.layout.change():
            self.shards[instance.shard] = backend
            try:
                for observer in self.observers:
                    await observer.attached(backend)
            except BaseException:
                self.detach(instance.shard)
                raise

    def detach(self, shard: int) -> None:
        backend = self.shards.pop(shard)
        for observer in self.observers:
            observer.detached(backend)
        backend.links.close("it has left the pool")

    async def reassign(self, owners: Sequence[int]) -> None:
        moves = {slot: old for slot, old in enumerate(self.owners) if old != owners[slot]}
        sources = [self.shards[shard] for shard in sorted(set(moves.values()))]
        async with self.layout.change(), AsyncExitStack() as pauses:
            for observer in self.observers:
                await observer.slots_moving(set(moves))
            for source in sources:
                await pauses.enter_async_context(source.paused())
            # Nothing below awaits, so no request sees half of the change.
            self.owners = list(owners)
            self.router.backend_by_slot = [self.shards[shard] for shard in owners]
            self.generation += 1
            self.scan_order = sorted(self.shards, key=lambda n: (self.shards[n] not in sources, n))
            for slot, old in moves.items():
                target = self.shards[owners[slot]]
                if target.inbound is None:
                    target.inbound = Transfer(target, {}, self.stats)
                    target.release()
                target.inbound.source_by_slot[slot] = self.shards[old]
            for source in sources:
                for request in source.take_waiting():
                    self.router.dispatch(request)

    async def finish_moves(self) -> None:
        sources = {source for move in self._transfers() for source in move.source_by_slot.values()}
        for source in sorted(sources, key=lambda backend: backend.shard):
            async for db, names in scan_keys(source):
                await self._move_page(source, db, names)
        for transfer in self._transfers():
            async with transfer.lock:
                transfer.target.inbound = None
                transfer.target.release()

    async def _move_page(self, source: Backend, db: int, names: list[bytes]) -> None:
        keys_by_transfer: dict[Transfer, list[Key]] = {}
        for name in names:
            transfer = self.router.backend_by_slot[key_slot(name)].inbound
            if transfer is not None and transfer.source_of((db, name)) is source:
                keys_by_transfer.setdefault(transfer, []).append((db, name))
        for transfer, keys in keys_by_transfer.items():
            for error in (await transfer.fetch(keys, in_demand=False)).values():
                raise BackendError(str(error))

    def _transfers(self) -> list[Transfer]:
        return [backend.inbound for backend in self.backends if backend.inbound is not None]

    @property
    def backends(self) -> list[Backend]:
        return [self.shards[shard] for shard in sorted(self.shards)]

    @asynccontextmanager
    async def keys_still(self) -> AsyncIterator[None]:
        """With the layout steady: inside this, each key is on one instance and stays there."""
        async with AsyncExitStack() as locks:
            for transfer in self._transfers():
                await locks.enter_async_context(transfer.lock)
            yield

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(self.limits.backend_timeout / CHECKS_PER_TIMEOUT)
            for backend in self.backends:
                backend.check()

    def close(self) -> None:
        self._watchdog.cancel()
        for shard in list(self.shards):
            self.detach(shard)
