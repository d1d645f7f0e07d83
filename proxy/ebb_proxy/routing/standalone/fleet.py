"""Plain servers. The scaler decides the slot map, and this moves the keys to match it."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from ebb_policy.slots import key_slot
from ebb_proxy.accesses.recorder import Recorder
from ebb_proxy.backends.backend import Backend
from ebb_proxy.backends.link import Link
from ebb_proxy.backends.links import LinkOptions, Links
from ebb_proxy.resp.decode import decode
from ebb_proxy.routing.fleet import Fleet
from ebb_proxy.routing.standalone.key_mover import KeyMover
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.keys import MOVING_KEY, Key, scan_keys
from ebb_scaler.backend.replies import BackendError, NoRoom

LONGEST_REST_S = 0.05


class Probe:
    """A connection apart from the pool's, which carries no client's request."""

    def __init__(self, links: Links, timeout_s: float) -> None:
        self._links = links
        self._timeout_s = timeout_s
        self._link: Link | None = None
        self._db = 0

    async def call_many(self, commands: Sequence[Sequence[bytes]], db: int = 0) -> list[Any]:
        if self._link is None:
            self._link, self._db = self._links.open_apart(), 0
        link = self._link
        if db != self._db:
            [reply] = await self._ask(link, [(b"SELECT", b"%d" % db)])
            if isinstance(reply, BackendError):
                return [reply] * len(commands)
            self._db = db
        return await self._ask(link, commands)

    async def _ask(self, link: Link, commands: Sequence[Sequence[bytes]]) -> list[Any]:
        replies = [link.ask(list(command)) for command in commands]
        await asyncio.wait(replies, timeout=self._timeout_s)
        if not replies[-1].done():
            link.close("it did not answer in time")
        if link.failure is not None:
            self._link = None
        return [decode(await reply) for reply in replies]

    async def call(self, *command: bytes, db: int = 0) -> Any:
        [reply] = await self.call_many([command], db)
        if isinstance(reply, BackendError):
            raise reply
        return reply

    def close(self) -> None:
        if self._link is not None:
            self._link.close()


class StandaloneFleet(Fleet):
    def __init__(self, recorder: Recorder, link_options: LinkOptions, sharded: bool) -> None:
        super().__init__(recorder, link_options, sharded)
        self._mover_by_target: dict[Backend, KeyMover] = {}

    def probe(self, instance: Instance, timeout_s: float) -> Probe:
        return Probe(Links(self.turn, self.recorder, instance, self.link_options), timeout_s)

    async def attach(self, instance: Instance, refused: Mapping[str, str]) -> None:
        backend = self.shards.get(instance.shard) or self._connect(instance)
        backend.refuse_servers(refused)
        if instance.shard in self.shards and not backend.is_cut_off:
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

    def detach(self, shard: int) -> None:
        self._mover_by_target.pop(self.shards[shard], None)
        super().detach(shard)

    async def reassign(self, owners: Sequence[int], sources: Mapping[int, int]) -> None:
        moves = {slot: old for slot, old in enumerate(self.owners) if old != owners[slot]}
        losers = [self.shards[shard] for shard in sorted(set(moves.values()))]
        backend_by_slot = [self.shards[shard] for shard in owners]
        inbound: dict[Backend, dict[int, Backend]] = {}
        for slot, source in sources.items():
            inbound.setdefault(backend_by_slot[slot], {})[slot] = self.shards[source]
        await asyncio.sleep(0)
        async with self.slot_map_lock.change(), self.keys_still(), AsyncExitStack() as pauses:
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
            # One that both gives and takes comes twice: before every taker, and after every giver.
            taking = {owners[slot] for slot in sources}
            self.scan_order = sorted(giving) + sorted((self._holders - giving) | taking)
            for backend in self.backends:
                if backend in inbound and backend.inbound is None:
                    mover = KeyMover(backend, self.listener, self.stats)
                    backend.inbound = self._mover_by_target[backend] = mover
                if backend.inbound is not None:
                    self._mover_by_target[backend].begin(inbound.get(backend, {}))
                    backend.release()
            for backend in losers:
                for request in backend.take_waiting():
                    request.keys_arrived = False
                    self.router.dispatch(request)

    async def finish_moves(self) -> None:
        while True:
            moved_keys = self.stats.moved_keys
            if (stuck := await self._move_all()) is None:
                break
            # An instance that both gives and takes may have room now that it has given.
            if self.stats.moved_keys == moved_keys:
                raise stuck
        # A source may be stopped next, so nothing may still be asking it.
        async with self.slot_map_lock.change():
            for mover in self._movers():
                del self._mover_by_target[mover.target]
                await mover.target.end_inbound()
            self._holders = set(self.owners)

    async def _move_all(self) -> NoRoom | None:
        """One pass over every source. Keys that find no room stay, and the rest go on."""
        sources = {source for move in self._movers() for source in move.source_by_slot.values()}
        stuck: NoRoom | None = None
        stuck_slots: set[int] = set()
        for source in sorted(sources, key=lambda backend: backend.shard):
            async for db, names in scan_keys(source):
                started_s, requests = time.monotonic(), self.stats.requests
                for (_, name), error in (await self._move_page(source, db, names)).items():
                    if not isinstance(error, NoRoom):
                        raise error
                    stuck, error.slots = error, stuck_slots
                    stuck_slots.add(key_slot(name))
                if self.stats.requests != requests:
                    # While clients are active, moves take at most half of the time.
                    await asyncio.sleep(min(time.monotonic() - started_s, LONGEST_REST_S))
        return stuck

    async def _move_page(
        self, source: Backend, db: int, names: list[bytes]
    ) -> dict[Key, BackendError]:
        keys_by_mover: dict[KeyMover, list[Key]] = {}
        for name in names:
            mover = self._mover_by_target.get(self.router.backend_by_slot[key_slot(name)])
            if mover is not None and name != MOVING_KEY and mover.source_of((db, name)) is source:
                keys_by_mover.setdefault(mover, []).append((db, name))
        failures: dict[Key, BackendError] = {}
        for mover, keys in keys_by_mover.items():
            failures |= await mover.fetch(keys, in_demand=False)
        return failures

    def _movers(self) -> list[KeyMover]:
        return [self._mover_by_target[each] for each in self.backends if each.inbound is not None]

    @asynccontextmanager
    async def keys_still(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as locks:
            for mover in self._movers():
                await locks.enter_async_context(mover.lock)
            yield

    def sources_of(self, shard: int) -> set[int]:
        mover = self._mover_by_target.get(self.shards[shard]) if shard in self.shards else None
        return {each.shard for each in set(mover.source_by_slot.values())} if mover else set()

    async def delete(self, shard: int, keys: Sequence[Key]) -> None:
        owner = self.shards[shard]
        mover = self._mover_by_target.get(owner)
        doomed: dict[tuple[Backend, int], list[bytes]] = {}
        for key in keys:
            for backend in (mover.source_of(key) if mover else None, owner):
                if backend is not None:
                    doomed.setdefault((backend, key[0]), []).append(key[1])
        for (backend, db), names in doomed.items():
            await backend.call(b"DEL", *names, db=db)
