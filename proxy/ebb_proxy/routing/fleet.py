"""The instances behind the proxy and the slots that each serves. The scaler drives it."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

from ebb_policy.slots import key_slot
from ebb_proxy.accesses.recorder import Recorder
from ebb_proxy.backends.backend import Backend
from ebb_proxy.backends.fills import Fills
from ebb_proxy.backends.link import CHECKS_PER_TIMEOUT
from ebb_proxy.backends.links import LinkOptions, Links
from ebb_proxy.routing.router import Router
from ebb_proxy.routing.slot_map_lock import SlotMapLock
from ebb_proxy.routing.standalone.key_mover import KeyMover
from ebb_proxy.transport.stats import Stats
from ebb_proxy.transport.writer import Turn
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.keys import Key, scan_keys

LONGEST_REST_S = 0.05


class FleetObserver:
    """Something with state on the instances, which must follow a resize."""

    async def attached(self, backend: Backend) -> None:
        """The instance is about to get its first slots."""

    async def slots_moving(self, slots: set[int]) -> None:
        """These slots change owner as soon as this returns."""


class Fleet:
    is_cluster = False

    def __init__(self, recorder: Recorder, link_options: LinkOptions, sharded: bool) -> None:
        self.recorder = recorder
        self.link_options = link_options
        self.turn = Turn()
        self.stats = Stats()
        self.router = Router(sharded)
        self.slot_map_lock = SlotMapLock()
        self.fills = Fills()
        self.shards: dict[int, Backend] = {}
        self.owners: list[int] = []
        self.observers: list[FleetObserver] = []
        self.hides_shared_keys = False
        # What PTTL last said of each shared key that exists, for the counts that leave them out.
        self.shared_key_ttls: list[int] = []
        self.on_pressure: Callable[[int], None] = lambda shard: None
        # Counts changes of the slot map. Keys only ever move forward through `scan_order`.
        # It starts at random, so that a cursor from before a restart is not trusted.
        self.generation = random.randrange(256)
        self.scan_order: list[int] = []
        self._holders: set[int] = set()
        self._watchdog = asyncio.create_task(self._watch())

    @property
    def requests(self) -> int:
        return self.stats.requests

    @property
    def hash_seed(self) -> int:
        return self.recorder.batch.seed

    def flush_accesses(self) -> None:
        self.recorder.flush()

    async def ask_owner(self, key: bytes, command: Sequence[bytes]) -> bytes:
        """A command of the proxy's own on one key, past the gate."""
        return await self.router.backend_by_slot[key_slot(key)].ask(command)

    async def attach(self, instance: Instance) -> None:
        backend = self.shards.get(instance.shard)
        if backend is None:
            links = Links(self.turn, self.recorder, instance, self.link_options)
            backend = Backend(links, lambda shard: self.on_pressure(shard), self.fills)
        elif not backend.is_cut_off:
            backend.links.use(instance)
            return
        async with self.slot_map_lock.change():
            self.shards[instance.shard] = backend
            backend.links.use(instance)
            try:
                await self._prepare(backend)
            except BaseException:
                backend.cut_off("it could not be prepared")
                raise

    async def prepare(self, shard: int) -> None:
        async with self.slot_map_lock.change():
            if shard in self.shards:
                await self._prepare(self.shards[shard])

    async def _prepare(self, backend: Backend) -> None:
        for observer in self.observers:
            await observer.attached(backend)

    def detach(self, shard: int) -> None:
        backend = self.shards.pop(shard)
        backend.cut_off("it has left the pool")

    async def reassign(self, owners: Sequence[int], sources: Mapping[int, int]) -> None:
        moves = {slot: old for slot, old in enumerate(self.owners) if old != owners[slot]}
        losers = [self.shards[shard] for shard in sorted(set(moves.values()))]
        backend_by_slot = [self.shards[shard] for shard in owners]
        inbound: dict[Backend, dict[int, Backend]] = {}
        for slot, source in sources.items():
            inbound.setdefault(backend_by_slot[slot], {})[slot] = self.shards[source]
        await asyncio.sleep(0)
        async with self.slot_map_lock.change(), AsyncExitStack() as pauses:
            for observer in self.observers:
                await observer.slots_moving(set(moves))
            for backend in losers:
                await pauses.enter_async_context(backend.paused())
            # Nothing below awaits, so no request sees half of the change.
            self.owners = list(owners)
            self.router.assign(backend_by_slot)
            self.generation += 1
            giving = set(sources.values())
            self._holders = {*owners, *giving}
            self.scan_order = sorted(self._holders, key=lambda n: (n not in giving, n))
            for backend in self.backends:
                if backend in inbound and backend.inbound is None:
                    backend.inbound = KeyMover(backend, {}, self.stats)
                if backend.inbound is not None:
                    backend.inbound.source_by_slot = inbound.get(backend, {})
                    backend.release()
            for backend in losers:
                for request in backend.take_waiting():
                    request.keys_arrived = False
                    self.router.dispatch(request)

    async def finish_moves(self) -> None:
        sources = {source for move in self._movers() for source in move.source_by_slot.values()}
        for source in sorted(sources, key=lambda backend: backend.shard):
            async for db, names in scan_keys(source):
                started_s, requests = time.monotonic(), self.stats.requests
                await self._move_page(source, db, names)
                if self.stats.requests != requests:
                    # While clients are active, moves take at most half of the time.
                    await asyncio.sleep(min(time.monotonic() - started_s, LONGEST_REST_S))
        # A source may be stopped next, so nothing may still be asking it.
        async with self.slot_map_lock.change():
            for mover in self._movers():
                await mover.target.end_inbound()
            self._holders = set(self.owners)

    async def _move_page(self, source: Backend, db: int, names: list[bytes]) -> None:
        keys_by_mover: dict[KeyMover, list[Key]] = {}
        for name in names:
            mover = self.router.backend_by_slot[key_slot(name)].inbound
            if mover is not None and mover.source_of((db, name)) is source:
                keys_by_mover.setdefault(mover, []).append((db, name))
        for mover, keys in keys_by_mover.items():
            await mover.fetch_or_raise(keys)

    def _movers(self) -> list[KeyMover]:
        return [backend.inbound for backend in self.backends if backend.inbound is not None]

    @property
    def backends(self) -> list[Backend]:
        return [self.shards[shard] for shard in sorted(self.shards)]

    @property
    def serving(self) -> list[Backend]:
        """Those that have, or may still have, keys of ours."""
        return [self.shards[shard] for shard in sorted(self._holders) if shard in self.shards]

    @asynccontextmanager
    async def keys_still(self) -> AsyncIterator[None]:
        """With the slot map steady: inside this, each key is on one instance and stays there."""
        async with AsyncExitStack() as locks:
            for mover in self._movers():
                await locks.enter_async_context(mover.lock)
            yield

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(self.link_options.timeout_s / CHECKS_PER_TIMEOUT)
            self.check()

    def check(self) -> None:
        for backend in self.backends:
            backend.check()

    def close(self) -> None:
        self._watchdog.cancel()
        for shard in list(self.shards):
            self.detach(shard)
