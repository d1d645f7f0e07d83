"""Plain servers. The scaler decides the slot map, and this moves the keys to match it."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from ebb_proxy.accesses.recorder import Recorder
from ebb_proxy.backends.backend import Backend, pause
from ebb_proxy.backends.link import Link
from ebb_proxy.backends.links import LinkOptions, Links
from ebb_proxy.resp.replies import decode
from ebb_proxy.routing.fleet import Fleet
from ebb_proxy.routing.standalone.borrower import Borrower
from ebb_proxy.routing.standalone.key_mover import KeyMover
from ebb_proxy.routing.standalone.loans import Loans
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.keys import Key, scan_keys
from ebb_scaler.backend.replies import BackendError, NoRoom
from ebb_scaler.state.slot_map import SlotMap

LONGEST_REST_S = 0.05
PAGE_KEYS = 1000
BUSY_PAGE_KEYS = 64
BUSY_REQUESTS_PER_S = 200


class Probe:
    """A connection apart from the pool's, which carries no client's request."""

    def __init__(self, links: Links, timeout_s: float) -> None:
        self._links = links
        self._timeout_s = timeout_s
        self._link: Link | None = None
        self._db = 0

    @property
    def run_id(self) -> str:
        return self._link.run_id if self._link else ""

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
        if link.failure is not None and link is self._link:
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
        self.slot_map = SlotMap()
        self._mover_by_target: dict[Backend, KeyMover] = {}
        self._is_busy = True
        self._loans = Loans(self)
        self.borrower = Borrower(self, self._loans)
        self.router.on_keys_apart = self.borrower.take

    def probe(self, instance: Instance, timeout_s: float, fenced: bool = False) -> Probe:
        fence = self.fence if fenced else None
        return Probe(Links(self.turn, self.recorder, instance, self.link_options, fence), timeout_s)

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

    async def _prepare(self, backend: Backend) -> None:
        self._loans.unchecked.add(backend)
        await super()._prepare(backend)

    def check(self) -> None:
        super().check()
        if self.owners:
            self._loans.tend()

    def close(self) -> None:
        self._loans.close()
        super().close()

    def detach(self, shard: int) -> None:
        self._mover_by_target.pop(self.shards[shard], None)
        super().detach(shard)

    async def reassign(self, slot_map: SlotMap) -> None:
        old = self.slot_map

        def moves(key: Key) -> bool:
            owners = (each.owners[each.home.keys.slot(*key)] for each in (old, slot_map))
            return len(set(owners)) > 1

        await asyncio.sleep(0)
        if not old.owners:
            self._switch(slot_map)
            await self._loans.recover()
            return
        async with self.slot_map_lock.change(), self.keys_still(), AsyncExitStack() as pauses:
            await pause(pauses, self.backends)
            for observer in self.observers:
                await observer.slots_moving(moves)
            self._switch(slot_map)
            for observer in self.observers:
                await observer.slots_moved()

    def _switch(self, slot_map: SlotMap) -> None:
        """Nothing here awaits, so no request sees half of the change."""
        self.slot_map, self.owners = slot_map, list(slot_map.owners)
        self.router.assign([self.shards[shard] for shard in self.owners])
        self.router.homes = slot_map.home.keys
        self.router.home_is_arriving = slot_map.previous is not None or 0 in slot_map.sources
        self._holders = set(slot_map.holders)
        giving, taking = ({route[end] for route in slot_map.routes} for end in (0, 1))
        # One that both gives and takes comes twice: before every taker, and after every giver.
        order = sorted(giving) + sorted((self._holders - giving) | taking)
        if taking == {self.owners[0]} and not taking & giving:
            order = [*sorted(self._holders - taking), *taking]
        # Keys that move only to the last in the order cannot slip past a SCAN, which may go on.
        if order != self.scan_order or taking != set(order[-1:]):
            self.generation += 1
        self.scan_order = order
        for backend in self.backends:
            if backend.shard in taking and backend.inbound is None:
                backend.inbound = self._mover_by_target[backend] = KeyMover(backend, self)
            if backend.inbound is not None:
                self._mover_by_target[backend].begin(slot_map)
                backend.release()
        self.borrower.dispatch_again([r for each in self.backends for r in each.take_waiting()])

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
            self.slot_map = self.slot_map.settled()
            self.router.home_is_arriving = False
            self._holders = set(self.owners)

    async def _move_all(self) -> NoRoom | None:
        """One pass over every source. Keys that find no room stay, and the rest go on."""
        sources = {source for mover in self._movers() for source in mover.sources.values()}
        stuck: NoRoom | None = None
        stuck_slots: set[int] = set()
        for source in sorted(sources, key=lambda backend: backend.shard):
            async for db, names in scan_keys(source, page_keys=self._page_keys):
                for key, error in (await self._move_gently(source, db, names)).items():
                    if not isinstance(error, NoRoom):
                        raise error
                    stuck, error.slots = error, stuck_slots
                    stuck_slots.add(self.router.slot_of(key))
        return stuck

    async def _move_gently(
        self, source: Backend, db: int, names: list[bytes]
    ) -> dict[Key, BackendError]:
        """While clients are busy, moves go in short steps and take at most half of the time."""
        started_s, requests = time.monotonic(), self.stats.requests
        failures = await self._move_page(source, db, names)
        took_s = time.monotonic() - started_s
        self._is_busy = self.stats.requests - requests > max(1, BUSY_REQUESTS_PER_S * took_s)
        if self._is_busy:
            await asyncio.sleep(min(took_s, LONGEST_REST_S))
        return failures

    def _page_keys(self) -> int:
        return BUSY_PAGE_KEYS if self._is_busy else PAGE_KEYS

    async def _move_page(
        self, source: Backend, db: int, names: list[bytes]
    ) -> dict[Key, BackendError]:
        slot_map, previous = self.slot_map, self.slot_map.previous
        names_by_shard = slot_map.leaving(source.shard, db, names)
        strays = []
        if previous and source is not self.router.home:
            coming = set(names_by_shard.get(self.owners[0], ()))
            strays = [
                name
                for name in names
                if name not in coming
                and self.homes.has(db, name)
                and not previous.keys.has(db, name)
            ]
        failures: dict[Key, BackendError] = {}
        for mover in self._movers():
            own = names_by_shard.get(mover.target.shard, [])
            failures |= await mover.move(source, db, own, slot_map)
        if strays:
            await self._mover_by_target[self.router.home].adopt(source, db, strays)
        return failures

    def _movers(self) -> list[KeyMover]:
        return [self._mover_by_target[each] for each in self.backends if each.inbound is not None]

    @asynccontextmanager
    async def keys_still(self) -> AsyncIterator[None]:
        await self._loans.settle()
        async with self._loans.lock.steady(), self.moves_still():
            yield

    @asynccontextmanager
    async def moves_still(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as locks:
            for mover in self._movers():
                await locks.enter_async_context(mover.lock)
            yield

    def loan_failure(self, keys: Iterable[Key] | None = None) -> bytes | None:
        return self._loans.failure_for(keys)

    async def bring_now(self, keys: Iterable[Key]) -> None:
        for owner, own in self.router.by_owner(keys if self._mover_by_target else ()).items():
            if (mover := self._mover_by_target.get(owner)) is not None:
                await mover.fetch_or_raise(own, has_lock=True)

    def sources_of(self, shard: int) -> set[int]:
        mover = self._mover_by_target.get(self.shards[shard]) if shard in self.shards else None
        return set(mover.sources) if mover else set()

    async def delete(self, shard: int, keys: Sequence[Key]) -> None:
        owner = self.shards[shard]
        await self.delete_at_sources(owner, keys)
        await _delete_each((owner, key) for key in keys)

    async def delete_at_sources(
        self, owner: Backend, keys: Sequence[Key], but: Backend | None = None
    ) -> None:
        if (mover := self._mover_by_target.get(owner)) is not None:
            sources = ((mover.source_of(key), key) for key in keys)
            await _delete_each((at, key) for at, key in sources if at and at is not but)


async def _delete_each(placed: Iterable[tuple[Backend, Key]]) -> None:
    doomed: dict[tuple[Backend, int], list[bytes]] = {}
    for backend, (db, name) in placed:
        doomed.setdefault((backend, db), []).append(name)
    for (backend, db), names in doomed.items():
        await backend.call(b"DEL", *names, db=db)
