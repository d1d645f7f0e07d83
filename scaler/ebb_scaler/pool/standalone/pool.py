"""Brings the pool to the shape that is asked for, and keeps it so when instances fail.

The slot map is saved before it takes effect, and each step can be done twice. So after a failure
or a crash, at any point, the same steps simply run again.
"""

import asyncio
import contextlib
import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from ebb_policy.errors import UserError
from ebb_policy.slots import SLOT_COUNT
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.interface import Shard, UnsafeScript
from ebb_scaler.backend.replies import BackendError, NoRoom
from ebb_scaler.eviction.memory_meter import SlotLoad
from ebb_scaler.eviction.watermarks import PLACED_SHARE, usable_bytes
from ebb_scaler.losses import Cause
from ebb_scaler.pool.base import BasePool, PoolParts
from ebb_scaler.pool.script_acl import restrict
from ebb_scaler.pool.slot_plan import bytes_by_shard
from ebb_scaler.pool.standalone import recovery
from ebb_scaler.pool.standalone.home.guests import Guests, most_guests
from ebb_scaler.pool.standalone.home.keeper import HomeKeeper
from ebb_scaler.pool.standalone.identity.claims import Claimed
from ebb_scaler.pool.standalone.identity.guard import Guard
from ebb_scaler.pool.standalone.identity.matching import Sighting, look_at, number
from ebb_scaler.pool.standalone.interface import StandalonePath
from ebb_scaler.pool.standalone.opening import Opening, refuse_replicas
from ebb_scaler.pool.standalone.sentinels import SentinelWatch
from ebb_scaler.pool.standalone.stale_keys import Doubt, StaleKeys
from ebb_scaler.settings import PoolSettings
from ebb_scaler.state.folder import StateError
from ebb_scaler.state.home import Home
from ebb_scaler.state.pool_file import PoolFile
from ebb_scaler.state.slot_map import SlotMap
from ebb_scaler.supervisor import supervise

log = logging.getLogger(__name__)

REFRESH_S = 1.0


class StandalonePool(BasePool):
    def __init__(self, path: StandalonePath, parts: PoolParts) -> None:
        super().__init__(parts)
        context, provisioner = parts.context, parts.provisioner
        self.instances = self.provisioned.by_shard
        self._path = path
        self._owned = provisioner.owns_instances
        self._file = PoolFile(context.state if provisioner.outlives_proxy else None)
        self._keys = StaleKeys(context, path, self._owned)
        self._guard = Guard(context, path, self._file, provisioner.outlives_proxy)
        self._sentinels = SentinelWatch(path)
        self._watching: asyncio.Task[None] | None = None
        provisioner.observes = self._keys.observes
        path.may_drop_strays = self._owned and not self._keys.observes
        self._home = HomeKeeper(context, parts.room)
        self._guests = Guests()
        self._inviting = False
        self._slot_map = SlotMap()
        self._listed: list[Instance] = []
        self._dead: set[int] = set()
        self._rebalancing = False
        # Of the move that is under way.
        self._load: SlotLoad | None = None
        self._shape_before: list[int] = []
        self._doubt = ""

    async def open(self, min_instances: int, max_instances: int) -> list[Instance]:
        self._file.load()
        saved, observes = self._file.slot_map, self._keys.observes
        self._listed = await self.provisioned.find()
        found = await self._sentinels.locate(self._listed)
        saved_names = self._member_names()
        self._keys.home = saved.home if saved.owners else self._home.wanted(Home())
        opening = Opening(self._path, self._file, self._keys, self._guard)
        plan = await opening.plan(found, min_instances, max_instances)
        slot_map, self.target = plan.slot_map, plan.target
        for message in plan.given_up:
            self._context.losses.record(Cause.INSTANCE_LOST, message)
        if self._owned and not observes:
            for instance in found:
                self.provisioned.add(instance)
            for instance in reversed(found):
                if all(instance != each.instance for each in plan.servers):
                    await self._stop(instance.shard)
        for instance, identity, _ in plan.servers:
            if instance.shard in slot_map.holders:
                self._file.known_servers.put(instance.shard, instance.name, identity)
            elif observes:
                log.warning("%s gets no slots, since observe mode moves no keys", instance.name)
                continue
            is_there = self._owned or identity is not None or instance.shard in slot_map.holders
            self.provisioned.add(instance, is_there)
        self._release_claims()
        survivors = [each for each in self.instances.values() if each.shard in slot_map.holders]
        await self._start(slot_map.holders)
        self._guests.slots = list(slot_map.guests)
        try:
            await self._file.save(slot_map)
        except StateError:
            # The file that is there leads the next start to the same keys.
            if slot_map is not saved or self._member_names() != saved_names:
                raise
            self._guard.save_soon()
        await self._route_as_saved(slot_map)
        self._forget_unused()
        self._warn_of_spent_words()
        self._rebalancing = slot_map is not saved and not recovery.is_even(slot_map)
        if self._home.is_due(slot_map) or not (
            observes or (self._has_shape() and not self._rebalancing)
        ):
            self._work()
        if not self._owned:
            self._watching = supervise(
                "following Sentinels",
                lambda: self._sentinels.run(self.instances, self._guard.changing, self._follow),
            )
        return survivors

    def _member_names(self) -> list[str]:
        return [self._file.known_servers.members[n].name for n in self._file.slot_map.holders]

    async def close(self) -> None:
        if self._watching is not None:
            self._watching.cancel()
        self._sentinels.close()
        await super().close()
        await self._guard.close()

    def describe(self) -> dict[str, Any]:
        described = super().describe()
        trouble = self._guard.trouble or self._doubt or self._sentinels.trouble
        failure = trouble or described["last_failure"]
        return described | {"last_failure": failure, "home": self._home.describe(self._slot_map)}

    async def keep_whole(self, script: UnsafeScript) -> None:
        answer = self._home.ask(script, self._slot_map)
        self._work()
        if not self._slot_map.home.keys.has_database(script.db):
            await self._home.wait(answer)

    def keep_together(self, slots: Collection[int]) -> None:
        if not self._keys.observes and self._guests.invite(slots):
            self._inviting = True
            self._work()

    def reconfigure(self) -> None:
        self._home.reconfigure(self._slot_map)
        if self._home.is_due(self._slot_map):
            self._work()

    def _beside_home(self, load: SlotLoad, room_bytes: float) -> Sequence[int]:
        return self._guests.fit(load, room_bytes, len(self.target))

    def _has_shape(self) -> bool:
        return not self._slot_map.is_moving and self._slot_map.holders == self.target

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
        """After a move that failed in part, growth stands. Whatever was to leave comes back."""
        serving, before = sorted(set(self._slot_map.owners)), self._shape_before
        self._shape_before = []
        if not set(before) <= set(self.target) and set(before) <= self.instances.keys():
            self.target, self._rebalancing = before, True
        else:
            self.target = serving

    async def verify(self, shard: Shard) -> None:
        await self._guard.verify(shard, shard)

    async def _follow(self, instance: Instance) -> None:
        """Use the primary that Sentinels name. A new one serves once the guard has checked it."""
        if self._guard.is_ousted or (old := self.instances.get(instance.shard)) is None:
            return
        attached = self._path.shards.get(instance.shard)
        if instance != old:
            log.warning(
                "%s has failed over from %s to %s. Any write that had not been replicated is lost",
                *(instance.name, old.endpoint, instance.endpoint),
            )
            self.provisioned.add(instance)
            self._guard.keep_only(self.instances.values())
            if attached is not None:
                attached.cut_off("its Sentinels have named another primary")
        if attached is not None and attached.is_cut_off:
            await self._guard.claim([Sighting(instance, None)])
            # The next round tries again.
            with contextlib.suppress(BackendError, UserError):
                await self._start([instance.shard])

    async def use(self, servers: Sequence[Instance], settings: PoolSettings) -> None:
        """Move the keys of a static pool onto these servers."""
        self._guard.check_owner()
        before, self._keys.settings = self._keys.settings, settings
        names = {each.name for each in self.instances.values()}
        settled = self._has_shape() and all(each.up for each in self._path.shards.values())
        all_serve = self._keys.observes or names == {each.name for each in servers}
        if list(servers) == self._listed and settled and all_serve and not self._doubt:
            self._warn_of_spent_words()
            return
        try:
            await self._relist(servers)
        except UserError:
            self._keys.settings = before
            raise
        finally:
            self._release_claims()
        self._listed = list(servers)
        self._warn_of_spent_words()
        self._rebalancing |= bool(self._doubt) and not recovery.is_even(self._slot_map)
        self._doubt = self.last_refusal = ""
        cut_off = any(each.is_cut_off for each in self._path.shards.values())
        if cut_off or not self._has_shape() or self._rebalancing or self.resizing:
            self._work()

    async def _relist(self, listed: Sequence[Instance]) -> None:
        # A replica is judged by the last write that its primary was seen to have.
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(REFRESH_S):
                await asyncio.gather(
                    *map(self._guard.refresh, self._path.shards.values()), return_exceptions=True
                )
        async with self._guard.changing:
            seen = await look_at(self._path, await self._sentinels.locate(listed))
            known = self._file.known_servers.copy()
            for shard, instance in self.instances.items():
                if shard not in known.members:
                    known.put(shard, instance.name, None)
            servers = number(seen, known, self._keys.trusts)
            if self._keys.observes:
                servers = self._without_moves(servers)
            target = sorted(each.instance.shard for each in servers)
            await self._check_removal(target)
            members = [each for each in servers if each.instance.shard in self._path.shards]
            self._check_logins(members)
            await self._guard.claim(members)
            await self._file.save(seen=[(at.shard, at.name, it) for at, it, _ in members])
            self.target = target
            for each in servers:
                self.provisioned.add(each.instance, each.identity is not None or each in members)
            for instance, identity, _ in members:
                attached, was = self._path.shards.get(instance.shard), known.members[instance.shard]
                if attached and identity and identity.run_id != was.identity.run_id:
                    if instance.name != was.name:
                        log.info("%s takes the place of %s", instance.name, was.name)
                    attached.cut_off("another server is taking its place")
            self._guard.refuse_others()
            # A failure here is for the next attempt to mend.
            with contextlib.suppress(BackendError):
                await self._start([n for n in target if n in self._path.shards])

    def _check_logins(self, members: list[Sighting]) -> None:
        """Open connections would hide a wrong password until the next one is needed."""
        for instance, identity, failure in members:
            shard = self._path.shards[instance.shard]
            if identity is None and shard.up and shard.instance != instance:
                raise UserError(f"{instance.name} works as it is, but not as now listed: {failure}")

    def _without_moves(self, servers: list[Sighting]) -> list[Sighting]:
        holders, unused = self._slot_map.holders, {each.name for each in self._listed}
        members = [each for each in servers if each.instance.shard in holders]
        if len(members) < len(holders) or any(
            each not in members and each.instance.name not in unused for each in servers
        ):
            raise UserError(
                "pool.addresses adds or removes a server, and observe mode moves no keys. Restart "
                "with scaler.mode: route or auto to change the pool. If a new address is a "
                "promoted replica that missed writes, and will do, add it to pool.trust_keys_on"
            )
        return members

    async def _check_removal(self, target: list[int]) -> None:
        """The room on a server that has yet to join is not known, and a dead one moves nothing."""
        shards, leaving = self._path.shards, set(self._slot_map.holders) - set(target)
        if leaving and shards.keys() >= set(target) and all(shards[n].up for n in leaving):
            try:
                await self._place({shard: shard for shard in target}, self._slot_map.owners)
            except NoRoom as error:
                raise UserError(
                    f"the keys would not fit on the servers in pool.addresses: {error}. Raise "
                    "their maxmemory, or put the address back: a restart without it would give "
                    "up its keys"
                ) from None

    def _warn_of_spent_words(self) -> None:
        settings = self._keys.settings
        members = {str(self.instances[shard].endpoint) for shard in self._slot_map.holders}
        for address in sorted(members & {*settings.trust_keys_on, *settings.discard_keys_on}):
            log.warning(
                "%s is in the pool. Take it out of pool.trust_keys_on or pool.discard_keys_on, "
                "which would also apply the next time that its keys are in doubt",
                address,
            )

    def repair(self, shard: int) -> None:
        """An instance is dead. Ours is replaced; the user's is given up if it was leaving."""
        if self._keys.observes:
            instance = self.instances.get(shard)
            if instance is None or not self.provisioned.provisioner.is_gone(instance):
                return
        if self._guard.is_ousted:
            return
        if shard not in self._dead and (self._owned or shard not in self.target):
            self._dead.add(shard)
            self._work()

    async def _route(self, slot_map: SlotMap) -> None:
        await self._file.save(slot_map)
        await self._route_as_saved(slot_map)

    async def _route_as_saved(self, slot_map: SlotMap) -> None:
        self._guard.refuse_others()
        await self._path.reassign(slot_map)
        self._slot_map, self._keys.home = slot_map, slot_map.home
        await self._room.follow_slots()

    async def _attempt(self, target: list[int]) -> None:
        if self._guard.is_ousted:
            return
        try:
            await self._reach(target)
        except (Doubt, Claimed) as error:
            self.refusals += 1
            log.error("The pool stays as it was: %s", error)
            if self.target is target:
                self._doubt = str(error)
                self._keep_shape()
            target = self.target
        await self._stop_unused(target)

    async def _reach(self, target: list[int]) -> None:
        await self._stop_unused(target)
        while self._dead:
            shard = min(self._dead)
            try:
                await self._repair(shard)
            except (Doubt, Claimed):
                self._dead.discard(shard)
                raise
            self._dead.discard(shard)
        if not self._owned:
            await self._start(self._slot_map.holders)
        # A key can be on its way from one instance only, so an earlier move ends first.
        await self._finish_moves()
        await self._home.follow(lambda: self._slot_map, self._move_home)
        if self._keys.observes:
            return
        if not self._owned:
            await self._admit(target)
        await self._start(target)
        rebalancing, self._rebalancing = self._rebalancing, False
        if rebalancing or self._slot_map.holders != target:
            await self._move_slots(target)
        inviting, self._inviting = self._inviting, False
        if inviting:
            await self._move_guests()

    async def _look_at_joiners(self, target: list[int]) -> list[Sighting]:
        """They are not attached yet, since that would give them functions and subscribers."""
        holders, members = self._slot_map.holders, self._file.known_servers.members
        joiners = await look_at(self._path, [self.instances[n] for n in target if n not in holders])
        run_ids = {members[shard].identity.run_id: members[shard].name for shard in holders}
        for instance, identity, _ in joiners:
            if identity and identity.run_id and (twin := run_ids.get(identity.run_id)):
                raise Doubt(f"{instance.name} is the same server as {twin}. Reload to use it")
        refuse_replicas(joiners)
        await self._guard.claim([each for each in joiners if each.identity is not None])
        return joiners

    async def _enrol(self, joiners: Sequence[Sighting]) -> None:
        for instance, identity, _ in joiners:
            self._file.known_servers.put(instance.shard, instance.name, identity)
            self.provisioned.add(self.instances[instance.shard])
        await self._start([each.instance.shard for each in joiners])

    async def _admit(self, target: list[int]) -> None:
        joiners = await self._look_at_joiners(target)
        for instance, identity, failure in joiners:
            if identity is None:
                raise BackendError(f"{instance.name} cannot join until it answers: {failure}")
        brought = await self._keys.admit([each.instance for each in joiners])
        await self._enrol(joiners)
        if brought:
            self.resizes += 1
            self._rebalancing = True
            await self._route(recovery.with_keys_brought(self._slot_map, brought))
            for shard in brought:
                self._inventory.adopt(self._path.shards[shard], self)
            await self._finish_moves()

    async def _move_slots(self, target: list[int]) -> None:
        for shard in target:
            # Never hand slots to an instance that cannot serve them.
            await self._path.shards[shard].call(b"PING")
        shards = {shard: shard for shard in target}
        await self._move_to(*await self._place(shards, self._slot_map.owners))

    async def _move_guests(self) -> None:
        """Only to the home, which disturbs least. Its other slots leave once it has too many."""
        before, load = self._slot_map.owners, await self._room.slot_load()
        home, count = before[0], len(self.target)
        room_bytes = usable_bytes(self._room.rules_of(home).capacity_bytes)
        owners = list(before)
        for slot in self._beside_home(load, room_bytes):
            owners[slot] = home
        if not all(each.up for each in self._path.shards.values()):
            return
        if bytes_by_shard(owners, load.protected)[home] > PLACED_SHARE * room_bytes or (
            owners.count(home) > SLOT_COUNT / count + most_guests(count)
        ):
            try:
                owners, load = await self._place({shard: shard for shard in self.target}, before)
            except NoRoom:
                return  # borrowing goes on
        await self._move_to(owners, load)

    async def _move_to(self, owners: list[int], load: SlotLoad) -> None:
        before = self._slot_map.owners
        if owners == list(before):
            return
        slot_map = replace(self._slot_map.moved_to(owners), guests=tuple(self._guests.slots))
        gains: dict[Instance, set[int]] = {}
        for slot in slot_map.sources:
            gains.setdefault(self._path.shards[owners[slot]].instance, set()).add(slot)
        await self._keys.clear(gains)
        self.resizes += 1
        self._load, self._shape_before = load, self._slot_map.holders
        self._room.expect(before, owners, load)
        await self._route(slot_map)
        await self._room.fit_all()
        await self._finish_moves()
        self._shape_before = []

    async def _move_home(self, home: Home) -> None:
        """Raises NoRoom or Doubt, with every key where it was."""
        before, slot_map = self._slot_map.home, self._slot_map.with_home(home)
        if slot_map.is_moving:
            shards = [self._path.shards[shard] for shard in slot_map.holders]
            for shard in shards:
                await shard.call(b"PING")
            if before.keys.databases - home.keys.databases or before.rules not in ((), home.rules):
                # Keys may leave the home, and must not meet stale ones of their names.
                others = [each for each in shards if each.instance.shard != slot_map.owners[0]]
                await self._keys.clear({each.instance: {0} for each in others})
            self.resizes += 1
        await self._route(slot_map)
        try:
            await self._finish_moves()
        except NoRoom:
            await self._finish_moves()
            raise

    async def _repair(self, shard: int) -> None:
        if shard not in self._slot_map.holders:
            if shard in self.instances and (self._owned or shard not in self.target):
                await self._stop(shard)
        elif self._owned:
            await self._replace(shard)
        elif shard not in self.target:
            await self._give_up(shard)

    async def _give_up(self, lost: int) -> None:
        keys, shards, name = self._keys, self._path.shards, self.instances[lost].name
        joiners = [s for s in await self._look_at_joiners(self.target) if s.identity is not None]
        others = [shards[shard] for shard in self._slot_map.holders if shard != lost]
        survivors = [each.instance for each in others if each.up]
        if not survivors and not joiners:
            raise BackendError(f"no server answers that could take over from {name}")
        if others:
            new = [each.instance for each in joiners]
            slot_map = await recovery.inherit(keys, self._slot_map, {lost}, survivors, new)
        else:
            slot_map = await recovery.start_afresh(keys, joiners, self._file.known_servers)
        await self._enrol(joiners)
        await self._route(slot_map)
        message = f"Giving up the keys on {name}, which is down and no longer in pool.addresses"
        self._context.losses.record(Cause.INSTANCE_LOST, message)
        self._rebalancing |= not recovery.is_even(slot_map)
        for each in joiners:
            self._inventory.adopt(shards[each.instance.shard], self)

    async def _finish_moves(self) -> None:
        if self._slot_map.is_moving:
            try:
                await self._path.finish_moves()
            except NoRoom as error:
                # Sizes were misjudged, or have grown. The slots that did not fit go back.
                slot_map = self._slot_map.sent_back(error.slots)
                if self._load is not None:
                    self._room.expect(self._slot_map.owners, slot_map.owners, self._load)
                await self._route(slot_map)
                raise
            self._room.expect_nothing()
            self._load = None
            slot_map = self._slot_map.settled()
            await self._file.save(slot_map)
            self._slot_map = slot_map

    async def _stop_unused(self, target: list[int]) -> None:
        await self.provisioned.discard_failed()
        unused = self.instances.keys() - {*target, *self.target, *self._slot_map.holders}
        for shard in sorted(unused, reverse=True):
            await self._stop(shard)

    async def _start(self, shards: Sequence[int]) -> None:
        """Have each of these running and connected."""
        await self.provisioned.launch(shards)
        instances = [self.instances[shard] for shard in shards]
        new = [each for each in instances if not self._is_attached(each)]
        started = await look_at(self._path, [i for i in new if not self._guard.has_claim(i)])
        await self._guard.claim(started)
        for instance, identity, _ in started:
            self._file.known_servers.put(instance.shard, instance.name, identity)
        for shard in shards:
            self._guard.check_owner()
            if not self._is_attached(instance := self.instances[shard]):
                await self._restrict(instance)
                await self._path.attach(instance, self._guard.refused_for(instance))
        self._guard.refuse_others()

    async def _restrict(self, instance: Instance) -> None:
        """Before its first request. The health check sees to one that does not answer now."""
        if self._owned:
            probe = self._path.probe(instance, REFRESH_S)
            with contextlib.closing(probe), contextlib.suppress(BackendError):
                await restrict(probe, instance)

    def _is_attached(self, instance: Instance) -> bool:
        shard = self._path.shards.get(instance.shard)
        return shard is not None and shard.instance == instance and not shard.is_cut_off

    async def _stop(self, shard: int) -> None:
        if shard in self._path.shards:
            self._path.detach(shard)
            if not self._owned:
                log.info("%s has left the pool", self.instances[shard].name)
        await self.provisioned.end(shard)
        if shard not in self._file.slot_map.holders:
            self._file.known_servers.members.pop(shard, None)
        self._release_claims()

    def _release_claims(self) -> None:
        # A reload claims a new address before the pool has it.
        if not self._guard.changing.locked():
            self._guard.keep_only(self.instances.values())

    def _forget_unused(self) -> None:
        for shard in self._file.known_servers.members.keys() - self.instances.keys():
            del self._file.known_servers.members[shard]
        self._guard.refuse_others()

    async def _replace(self, shard: int) -> None:
        """The old one ends first, so that it can never answer again."""
        if shard in self.instances:
            message = f"Replacing {self.instances[shard].name}. Its keys are lost"
            self._context.losses.record(Cause.INSTANCE_LOST, message)
            self._path.shards[shard].cut_off("it is being replaced")
            await self.provisioned.end(shard)
            self._release_claims()
            self._inventory.forget(self._path.shards[shard])
        await self._start([shard])
        self.provisioned.replacements += 1
