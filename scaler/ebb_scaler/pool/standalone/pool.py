"""Brings the pool to the shape that is asked for, and keeps it so when instances fail.

The slot map is saved before it takes effect, and each step can be done twice. So after a failure
or a crash, at any point, the same steps simply run again.
"""

import asyncio
import itertools
import logging
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace

from ebb_policy.errors import UserError
from ebb_scaler.backend.interface import BackendError, DataPath
from ebb_scaler.pool.base import BasePool
from ebb_scaler.pool.instances import Roster
from ebb_scaler.pool.slot_plan import assign_slots
from ebb_scaler.pool.standalone.owner_check import refuse_if_claimed
from ebb_scaler.pool.standalone.stale_keys import clear_gained_slots
from ebb_scaler.provisioners.base import Instance
from ebb_scaler.state.folder import DamagedState, StateError, StateFolder
from ebb_scaler.state.slot_map import Layout

log = logging.getLogger(__name__)


class Pool(BasePool):
    def __init__(
        self,
        roster: Roster,
        path: DataPath,
        state: StateFolder,
        on_reassigned: Callable[[], Awaitable[None]],
    ) -> None:
        super().__init__(roster)
        self.instances = roster.instances
        self._path = path
        self._state = state
        self._on_reassigned = on_reassigned
        self._owned = roster.provisioner.owns_instances
        self._layout = Layout()
        self._dead: set[int] = set()

    async def open(self, min_instances: int, max_instances: int) -> list[Instance]:
        saved = layout = self._load()
        found = await self.roster.find()
        if self._owned:
            for instance in found:
                self.roster.add(instance)
            await self.roster.start(list(self.instances))
            await refuse_if_claimed(self._path.shards.values())
            for instance in found:
                # Without a place in the saved map, whatever it holds may be stale.
                if layout.names.get(instance.shard) != instance.name:
                    await self.roster.stop(instance.shard)
            count = min(max(len(set(layout.owners)), min_instances), max_instances)
            self.target = list(range(count))
        else:
            self._enrol(found, layout)
            named = {instance.name for instance in found}
            if lost := {shard for shard, name in layout.names.items() if name not in named}:
                log.warning("Giving up the keys of %d servers that are no longer listed", len(lost))
                layout = layout.without(lost)
        survivors = list(self.instances.values())
        await self.roster.start(list(layout.names) or self.target)
        if not layout.owners:
            layout = layout.moved_to(assign_slots(self.target), self.instances.values())
        if not self._owned:
            await self._clear_inherited(saved, layout)
        await self._route(layout)
        if layout.sources or sorted(layout.names) != self.target:
            self._work()
        return survivors

    async def _clear_inherited(self, saved: Layout, layout: Layout) -> None:
        """A server that inherits the slots of an unlisted one may hold old keys in them."""
        inherited = {
            slot: old
            for slot, old in enumerate(saved.owners)
            if saved.names[old] != layout.names[layout.owners[slot]]
        }
        for heir, name in layout.names.items():
            if name in saved.known:
                shard = self._path.shards[heir]
                try:
                    await clear_gained_slots(shard, replace(layout, sources=inherited), True)
                except BackendError as error:
                    raise UserError(
                        f"{name} must drop its old keys before it takes over from a server that "
                        f"is no longer listed. Start it, or take it out of pool.addresses ({error})"
                    ) from None

    def resize(self, count: int) -> None:
        self.target = list(range(count))
        if self.resizing or self.target != sorted(self.instances):
            self._work()

    def use(self, servers: Sequence[Instance]) -> None:
        """Move the keys of a static pool onto these servers."""
        self._enrol(servers, self._layout)
        self._work()

    def repair(self, shard: int) -> None:
        """An instance is dead. Ours is replaced; the user's is given up if it was leaving."""
        if shard not in self._dead and (self._owned or shard not in self.target):
            self._dead.add(shard)
            self._work()

    def _enrol(self, servers: Sequence[Instance], layout: Layout) -> None:
        """A server keeps its shard number however the list of addresses is ordered."""
        names = layout.names | {shard: each.name for shard, each in self.instances.items()}
        numbers = {name: shard for shard, name in names.items()}
        free = (number for number in itertools.count() if number not in names)
        shards = [numbers[each.name] if each.name in numbers else next(free) for each in servers]
        if max(shards) > 255:
            raise UserError("a pool cannot have over 256 servers, those that are leaving included")
        for shard, server in zip(shards, servers, strict=True):
            self.roster.add(replace(server, shard=shard))
        self.target = sorted(shards)

    def _load(self) -> Layout:
        provisioner = self.roster.provisioner
        try:
            saved = self._state.load("pool") if provisioner.outlives_proxy else None
            try:
                return Layout() if saved is None else Layout.from_json(saved)
            except (ValueError, KeyError, TypeError) as error:
                raise self._state.damaged("pool", error) from None
        except DamagedState as error:
            advice = "Delete it to start with an empty cache"
            if not self._owned:
                advice = "Without it a key could be served stale: empty the servers and delete it"
            raise StateError(f"{error}. {advice}") from None

    async def _save(self, layout: Layout) -> None:
        if self.roster.provisioner.outlives_proxy:
            await self._state.save("pool", await asyncio.to_thread(layout.to_json))

    async def _route(self, layout: Layout) -> None:
        await self._save(layout)
        await self._path.reassign(layout.owners, layout.sources)
        self._layout = layout
        await self._on_reassigned()

    async def _attempt(self, target: list[int]) -> None:
        await self._stop_unused(target)
        while self._dead:
            shard = min(self._dead)
            await self._repair(shard)
            self._dead.discard(shard)
        # A key can be on its way from one instance only, so an earlier move ends first.
        await self._finish_moves()
        await self.roster.start(target)
        if sorted(self._layout.names) != target:
            owners = await asyncio.to_thread(assign_slots, target, self._layout.owners)
            layout = self._layout.moved_to(owners, self.instances.values())
            for shard in target:
                # Never hand slots to an instance that cannot serve them.
                await self._path.shards[shard].call(b"PING")
                if not self._owned:
                    known = self.instances[shard].name in self._layout.known
                    await clear_gained_slots(self._path.shards[shard], layout, known)
            self.resizes += 1
            await self._route(layout)
            await self._finish_moves()
        await self._stop_unused(target)

    async def _repair(self, shard: int) -> None:
        if shard not in self._layout.names:
            if shard in self.instances:
                await self.roster.stop(shard)
        elif self._owned:
            await self.roster.replace(shard)
        elif shard not in self.target:
            log.warning("Giving up the keys on %s, which is down", self._layout.names[shard])
            layout = self._layout.without({shard})
            await self.roster.start(self.target)
            if not layout.owners:
                layout = layout.moved_to(assign_slots(self.target), self.instances.values())
            gained = {
                s: old for s, old in enumerate(self._layout.owners) if old != layout.owners[s]
            }
            for heir in layout.names:
                known = layout.names[heir] in self._layout.known
                await clear_gained_slots(
                    self._path.shards[heir], replace(layout, sources=gained), known
                )
            await self._route(layout)

    async def _finish_moves(self) -> None:
        if self._layout.sources:
            await self._path.finish_moves()
            layout = self._layout.settled()
            await self._save(layout)
            self._layout = layout

    async def _stop_unused(self, target: list[int]) -> None:
        await self.roster.discard_failed()
        unused = self.instances.keys() - {*target, *self.target, *self._layout.names}
        for shard in sorted(unused, reverse=True):
            await self.roster.stop(shard)
