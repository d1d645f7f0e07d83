"""Decides, at start-up, which servers serve which slots."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from ebb_policy.errors import UserError
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.pool.slot_plan import assign_slots
from ebb_scaler.pool.standalone import recovery
from ebb_scaler.pool.standalone.identity.guard import Guard
from ebb_scaler.pool.standalone.identity.matching import Sighting, look_at, number
from ebb_scaler.pool.standalone.interface import StandalonePath
from ebb_scaler.pool.standalone.stale_keys import Doubt, StaleKeys
from ebb_scaler.state.pool_file import PoolFile
from ebb_scaler.state.slot_map import SlotMap

log = logging.getLogger(__name__)

RETRY_S = 0.25


@dataclass
class Plan:
    slot_map: SlotMap
    servers: list[Sighting]
    target: list[int]
    given_up: list[str] = field(default_factory=list)
    """A sentence for each server whose keys are no longer served."""


class Opening:
    def __init__(self, path: StandalonePath, file: PoolFile, keys: StaleKeys, guard: Guard) -> None:
        self._path = path
        self._saved, self._known_servers = file.slot_map, file.known_servers
        self._keys = keys
        self._guard = guard

    async def plan(self, found: Sequence[Instance], least: int, most: int) -> Plan:
        try:
            if self._keys.owned:
                plan = await self._plan_owned(found, least, most)
            else:
                plan = await self._plan_listed(found)
        except BackendError as error:
            raise UserError(f"the servers' keys could not be checked: {error}") from None
        if self._keys.observes:
            if plan.slot_map.is_moving:
                raise UserError(
                    "some keys are on their way between servers, and observe mode moves none. "
                    "Start with scaler.mode: route, wait until `ebbcache status` shows no resize, "
                    "and then go back to observe"
                )
            plan.target = plan.slot_map.holders
        return plan

    async def _plan_listed(self, listed: Sequence[Instance]) -> Plan:
        keys, saved, known_servers = self._keys, self._saved, self._known_servers
        servers = number(await look_at(self._path, listed), known_servers, keys.trusts)
        target = sorted(each.instance.shard for each in servers)
        members = [each for each in servers if each.instance.shard in saved.holders]
        joiners = [each for each in servers if each not in members]
        lost = {n: known_servers.members[n].name for n in saved.holders if n not in target}
        if not lost and members:
            await self._guard.claim(members)
            return Plan(await self._checked(members, members), servers, target)
        for shard in lost.keys() - set(saved.owners) if members else ():
            if lost[shard] not in keys.settings.discard_keys_on:
                raise Doubt(
                    f"{lost[shard]} was still being emptied when ebbcache stopped. To keep its "
                    "keys, list it in pool.addresses for this start, and then take it out by a "
                    "reload. To go on without them, name it in pool.discard_keys_on"
                )
        if lost and (down := next((each for each in joiners if each.identity is None), None)):
            raise Doubt(
                f"{', '.join(lost.values())} is no longer listed, and {down.instance.name} may be "
                f"the same server but does not answer ({down.failure}). Start it, or take it out "
                "of pool.addresses"
            )
        await self._guard.claim(servers)
        refuse_replicas(joiners)
        if members:
            slot_map = await recovery.inherit(keys, saved, lost, _up(members), _up(joiners))
        else:
            slot_map = await recovery.start_afresh(keys, servers, known_servers)
        given_up = [
            f"Giving up the keys on {name}, which is no longer in pool.addresses. They stay "
            "there, but are not served and go stale. To keep a server's keys, remove it by a "
            "reload while ebbcache runs"
            for name in lost.values()
        ]
        return Plan(slot_map, servers, target, given_up)

    async def _plan_owned(self, found: Sequence[Instance], least: int, most: int) -> Plan:
        keys, saved = self._keys, self._saved
        servers = await (look_at(self._path, found) if saved.owners else self._await_all(found))
        await self._guard.claim(servers)
        holding = [each for each in _up(servers) if await keys.count(each, enough=1)]
        names = {shard: each.name for shard, each in self._known_servers.members.items()}
        members = [each for each in servers if names.get(each.instance.shard) == each.instance.name]
        answering, given_up = [each for each in servers if each.identity is not None], []
        if saved.owners:
            slot_map = await self._checked(members, answering)
        elif holding:
            # An empty instance below one with keys was most likely in the pool too.
            last = max(each.shard for each in holding)
            among = [each for each in answering if each.instance.shard <= last]
            slot_map = await recovery.map_from_keys(keys, among, saved)
        else:
            slot_map = SlotMap(assign_slots(range(least)), home=keys.home)
        usable = members if slot_map is saved else answering
        kept = [each for each in usable if each.instance.shard in slot_map.holders]
        for each in servers:
            if each not in kept and (each.identity is None or each.instance in holding):
                if keys.observes and not saved.owners:
                    raise Doubt(
                        f"no slot map is saved, and {each.instance.name} does not answer "
                        f"({each.failure}). Observe mode replaces nothing: start again once it does"
                    )
                if not keys.observes:
                    why = "has no place in the slot map" if each.identity else "does not answer"
                    given_up.append(f"Giving up {each.instance.name} and its keys, as it {why}")
        running = {each.instance.shard for each in servers}
        given_up += [
            f"{name} is gone, and its keys with it" for n, name in names.items() if n not in running
        ]
        count = min(max(len(set(slot_map.owners)), least), most)
        return Plan(slot_map, kept, list(range(count)), given_up)

    async def _await_all(self, found: Sequence[Instance]) -> list[Sighting]:
        """Without a map any of them may hold keys, so each gets the time that a member would."""
        deadline_s = time.monotonic() + self._keys.settings.replace_after
        while True:
            servers = await look_at(self._path, found)
            if len(_up(servers)) == len(servers) or time.monotonic() >= deadline_s:
                return servers
            await asyncio.sleep(RETRY_S)

    async def _checked(self, members: Sequence[Sighting], among: Sequence[Sighting]) -> SlotMap:
        """The saved map, unless the keys have clearly been moved since by another ebbcache."""
        keys, saved = self._keys, self._saved
        if len(saved.holders) == 1 or not await recovery.is_contradicted(keys, saved, _up(members)):
            return saved
        if not keys.owned:
            return await recovery.map_from_keys(keys, among, saved)
        # Only ebbcache writes to these, so keys that overlap are the strays of scripts.
        if len(_up(members)) == len(saved.holders):
            with contextlib.suppress(recovery.Overlap):
                return await recovery.map_from_keys(keys, among, saved)
        return saved


def refuse_replicas(joiners: Sequence[Sighting]) -> None:
    for instance, identity, _ in joiners:
        if identity is not None and identity.is_replica:
            raise Doubt(f"{instance.name} is a replica. List only primaries in pool.addresses")


def _up(servers: Sequence[Sighting]) -> list[Instance]:
    return [each.instance for each in servers if each.identity is not None]
