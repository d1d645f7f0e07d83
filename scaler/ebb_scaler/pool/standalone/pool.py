"""Brings the pool to the shape that is asked for, and keeps it so when instances fail.

The slot map is saved before it takes effect, and each step can be done twice. So after a failure
or a crash, at any point, the same steps simply run again.
"""

import asyncio
import itertools
import logging
from collections.abc import Sequence
from dataclasses import replace

from ebb_policy.errors import UserError
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.interface import Shard
from ebb_scaler.backend.replies import BackendError, NoRoom
from ebb_scaler.losses import Cause
from ebb_scaler.pool.base import BasePool, PoolParts
from ebb_scaler.pool.owner_check import claim, refuse_if_claimed
from ebb_scaler.pool.slot_plan import assign_slots
from ebb_scaler.pool.standalone.interface import StandalonePath
from ebb_scaler.pool.standalone.stale_keys import clear_gained_slots
from ebb_scaler.settings import PoolSettings
from ebb_scaler.state.folder import DamagedState, StateError
from ebb_scaler.state.slot_map import SlotMap

log = logging.getLogger(__name__)


class StandalonePool(BasePool):
    def __init__(self, path: StandalonePath, parts: PoolParts) -> None:
        super().__init__(parts)
        self.instances = self.provisioned.by_shard
        self._path = path
        self._state = parts.context.state
        self._owned = parts.provisioner.owns_instances
        self._slot_map = SlotMap()
        self._dead: set[int] = set()
        self._rebalancing = False

    async def open(self, min_instances: int, max_instances: int) -> list[Instance]:
        saved = slot_map = self._load()
        found = await self.provisioned.find()
        if self._owned:
            for instance in found:
                self.provisioned.add(instance)
            await self._start(list(self.instances))
            await refuse_if_claimed(self._path.shards.values())
            for instance in found:
                # Without a place in the saved map, whatever it holds may be stale.
                if slot_map.names.get(instance.shard) != instance.name:
                    await self._stop(instance.shard)
            count = min(max(len(set(slot_map.owners)), min_instances), max_instances)
            self.target = list(range(count))
        else:
            self._enrol(found, slot_map)
            named = {instance.name for instance in found}
            if lost := {shard for shard, name in slot_map.names.items() if name not in named}:
                log.warning("Giving up the keys of %d servers that are no longer listed", len(lost))
                slot_map = slot_map.without(lost)
        survivors = list(self.instances.values())
        await self._start(list(slot_map.names) or self.target)
        if not slot_map.owners:
            slot_map = slot_map.moved_to(assign_slots(self.target), self.instances.values())
        if not self._owned:
            await self._clear_inherited(saved, slot_map)
        await self._route(slot_map)
        if slot_map.sources or sorted(slot_map.names) != self.target:
            self._work()
        return survivors

    async def _clear_inherited(self, saved: SlotMap, slot_map: SlotMap) -> None:
        """A server that inherits the slots of an unlisted one may hold old keys in them."""
        inherited = {
            slot: old
            for slot, old in enumerate(saved.owners)
            if saved.names[old] != slot_map.names[slot_map.owners[slot]]
        }
        for new_owner, name in slot_map.names.items():
            if name in saved.known:
                shard = self._path.shards[new_owner]
                try:
                    await clear_gained_slots(shard, replace(slot_map, sources=inherited), True)
                except BackendError as error:
                    raise UserError(
                        f"{name} must drop its old keys before it takes over from a server that "
                        f"is no longer listed. Start it, or take it out of pool.addresses ({error})"
                    ) from None

    def resize(self, count: int) -> None:
        self.target = list(range(count))
        if self.resizing or self.target != sorted(self.instances):
            self._work()

    @property
    def places_slots(self) -> bool:
        return True

    def rebalance(self) -> None:
        self._rebalancing = True
        self._work()

    def _keep_shape(self) -> None:
        self.target = sorted(set(self._slot_map.owners))

    async def verify(self, shard: Shard) -> None:
        if self._owned and self.provisioned.provisioner.outlives_proxy:
            await claim(shard)

    async def use(self, servers: Sequence[Instance], settings: PoolSettings) -> None:
        """Move the keys of a static pool onto these servers."""
        self._enrol(servers, self._slot_map)
        self._work()

    def repair(self, shard: int) -> None:
        """An instance is dead. Ours is replaced; the user's is given up if it was leaving."""
        if shard not in self._dead and (self._owned or shard not in self.target):
            self._dead.add(shard)
            self._work()

    def _enrol(self, servers: Sequence[Instance], slot_map: SlotMap) -> None:
        """A server keeps its shard number however the list of addresses is ordered."""
        names = slot_map.names | {shard: each.name for shard, each in self.instances.items()}
        numbers = {name: shard for shard, name in names.items()}
        free = (number for number in itertools.count() if number not in names)
        shards = [numbers[each.name] if each.name in numbers else next(free) for each in servers]
        if max(shards) > 255:
            raise UserError("a pool cannot have over 256 servers, those that are leaving included")
        for shard, server in zip(shards, servers, strict=True):
            self.provisioned.add(replace(server, shard=shard))
        self.target = sorted(shards)

    def _load(self) -> SlotMap:
        provisioner = self.provisioned.provisioner
        try:
            saved = self._state.load("pool") if provisioner.outlives_proxy else None
            try:
                return SlotMap() if saved is None else SlotMap.from_json(saved)
            except (ValueError, KeyError, TypeError) as error:
                raise self._state.damaged("pool", error) from None
        except DamagedState as error:
            advice = "Delete it to start with an empty cache"
            if not self._owned:
                advice = "Without it a key could be served stale: empty the servers and delete it"
            raise StateError(f"{error}. {advice}") from None

    async def _save(self, slot_map: SlotMap) -> None:
        if self.provisioned.provisioner.outlives_proxy:
            await self._state.save("pool", await asyncio.to_thread(slot_map.to_json))

    async def _route(self, slot_map: SlotMap) -> None:
        await self._save(slot_map)
        await self._path.reassign(slot_map.owners, slot_map.sources)
        self._slot_map = slot_map
        await self._room.follow_slots()

    async def _attempt(self, target: list[int]) -> None:
        await self._stop_unused(target)
        while self._dead:
            shard = min(self._dead)
            await self._repair(shard)
            self._dead.discard(shard)
        # A key can be on its way from one instance only, so an earlier move ends first.
        await self._finish_moves()
        await self._start(target)
        rebalancing, self._rebalancing = self._rebalancing, False
        if rebalancing or sorted(self._slot_map.names) != target:
            await self._move_slots(target)
        await self._stop_unused(target)

    async def _move_slots(self, target: list[int]) -> None:
        for shard in target:
            # Never hand slots to an instance that cannot serve them.
            await self._path.shards[shard].call(b"PING")
        before = self._slot_map.owners
        owners, load = await self._place({shard: shard for shard in target}, before)
        if owners == list(before):
            return
        slot_map = self._slot_map.moved_to(owners, self.instances.values())
        for shard in target:
            ours = self._owned or self.instances[shard].name in self._slot_map.known
            if keys := await clear_gained_slots(self._path.shards[shard], slot_map, ours):
                self._context.losses.record(
                    Cause.DISCARDED,
                    f"Deleted {keys} keys from {self.instances[shard].name} that were in slots "
                    "of other instances, and could have been stale",
                    keys,
                )
        self.resizes += 1
        self._room.expect(before, owners, load)
        await self._route(slot_map)
        await self._room.fit_all()
        await self._finish_moves()

    async def _repair(self, shard: int) -> None:
        if shard not in self._slot_map.names:
            if shard in self.instances:
                await self._stop(shard)
        elif self._owned:
            await self._replace(shard)
        elif shard not in self.target:
            log.warning("Giving up the keys on %s, which is down", self._slot_map.names[shard])
            slot_map = self._slot_map.without({shard})
            await self._start(self.target)
            if not slot_map.owners:
                slot_map = slot_map.moved_to(assign_slots(self.target), self.instances.values())
            gained = {
                s: old for s, old in enumerate(self._slot_map.owners) if old != slot_map.owners[s]
            }
            for new_owner in slot_map.names:
                known = slot_map.names[new_owner] in self._slot_map.known
                await clear_gained_slots(
                    self._path.shards[new_owner], replace(slot_map, sources=gained), known
                )
            await self._route(slot_map)

    async def _finish_moves(self) -> None:
        if self._slot_map.sources:
            try:
                await self._path.finish_moves()
            except NoRoom:
                # Sizes were misjudged, or have grown. The keys that have moved go back.
                self._room.expect_nothing()
                await self._route(self._slot_map.reversed())
                raise
            self._room.expect_nothing()
            slot_map = self._slot_map.settled()
            await self._save(slot_map)
            self._slot_map = slot_map

    async def _stop_unused(self, target: list[int]) -> None:
        await self.provisioned.discard_failed()
        unused = self.instances.keys() - {*target, *self.target, *self._slot_map.names}
        for shard in sorted(unused, reverse=True):
            await self._stop(shard)

    async def _start(self, shards: Sequence[int]) -> None:
        """Have each of these running and connected."""
        await self.provisioned.launch(shards)
        for shard in shards:
            connected = self._path.shards.get(shard)
            if (
                connected is None
                or connected.instance != self.instances[shard]
                or connected.is_cut_off
            ):
                await self._path.attach(self.instances[shard])

    async def _stop(self, shard: int) -> None:
        if shard in self._path.shards:
            self._path.detach(shard)
        await self.provisioned.end(shard)

    async def _replace(self, shard: int) -> None:
        """The old one ends first, so that it can never answer again."""
        if shard in self.instances:
            message = f"Replacing {self.instances[shard].name}. Its keys are lost"
            self._context.losses.record(Cause.INSTANCE_LOST, message)
            self._path.shards[shard].cut_off("it is being replaced")
            await self.provisioned.end(shard)
            self._inventory.forget(self._path.shards[shard])
        await self._start([shard])
        self.provisioned.replacements += 1
