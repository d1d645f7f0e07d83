"""Gives a self-run cluster a number of shards, starting from whatever state it is found in."""

import logging
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence

from ebb_policy.errors import UserError
from ebb_policy.slots import SLOT_COUNT
from ebb_scaler.backend.endpoint import Endpoint
from ebb_scaler.backend.replies import BackendError, is_busy
from ebb_scaler.losses import Cause
from ebb_scaler.pool.cluster import membership
from ebb_scaler.pool.cluster.admin import Admin, View
from ebb_scaler.pool.cluster.bootstrap import make_whole
from ebb_scaler.pool.cluster.migration import Host, Migration
from ebb_scaler.pool.cluster.survey import Survey, agreed_survey, take_survey
from ebb_scaler.pool.instances import Instances

log = logging.getLogger(__name__)


class Resharder:
    """Over the user's nodes, which are never started or stopped."""

    def __init__(self, admin: Admin, host: Host) -> None:
        self.endpoints: list[Endpoint] = []
        self._admin = admin
        self._host = host
        self._drained: set[str] = set()

    async def prepare(self, count: int) -> list[str]:
        """Have a whole, quiet cluster. Returns the IDs of the primaries that should hold slots."""
        survey = await self._survey()
        _require_whole(survey)
        realigned = await membership.realign(self._admin, survey)
        await membership.await_serving(self._admin, realigned)
        if await Migration(self._admin, survey, self._host).finish_open_slots():
            log.info("Finished the slots that were half moved")
        await self._release_drained()
        chosen = self._choose(await self._survey(), count)
        return await self._admit(chosen)

    async def spread(self, ids: Sequence[str], after_batch: Callable[[], Awaitable[bool]]) -> None:
        """Give these all the slots, moving few, for as long as `after_batch` says so."""
        survey = await agreed_survey(self._survey)
        _require_whole(survey)
        nodes = {node.id: node for node in survey.primaries}
        if not nodes.keys() >= {*ids}:
            raise BackendError("a primary changed while the move was being planned")
        listed = [view.me.id for view in survey.listed if isinstance(view, View)]
        order = list(dict.fromkeys(key for key in (*ids, *listed, *nodes) if key in nodes))
        numbers = {key: number for number, key in enumerate(order)}
        owners = survey.owners
        current = [numbers[owners[slot]] for slot in range(SLOT_COUNT)]
        planned = await self._host.place(len(ids), current)
        moves: dict[tuple[int, int], list[int]] = defaultdict(list)
        for slot, (old, new) in enumerate(zip(current, planned, strict=True)):
            if old != new:
                moves[old, new].append(slot)

        await membership.await_serving(self._admin, [nodes[key].endpoint for key in ids])
        migration = Migration(self._admin, survey, self._host)
        leaving = {old for old, _ in moves if old >= len(ids)}
        for old in leaving:
            await membership.keep_as_primary(self._admin, survey, nodes[order[old]])
        for (old, new), slots in sorted(moves.items(), reverse=True):
            source, target = nodes[order[old]], nodes[order[new]]
            log.info("Moving %d slots from %s to %s", len(slots), source.name, target.name)
            while slots:
                del slots[: await migration.move_some(source, target, slots)]
                if old in leaving and not any(moves.get((old, n)) for n in range(len(ids))):
                    self._drained.add(source.id)
                if not await after_batch():
                    return
        await self._release_drained()
        await agreed_survey(self._survey)

    async def retire(self, count: int) -> None:
        """The nodes that were emptied stay, as spares."""

    def _choose(self, survey: Survey, count: int) -> list[View]:
        shards: dict[str, View] = {}
        for view in survey.listed:
            if isinstance(view, View):
                # After a failover, a listed node stands for the primary that replaced it.
                member = view.me.id in survey.members
                if (primary := survey.primary_of(view.me) if member else view.me) is not None:
                    shards.setdefault(primary.id, survey.members.get(primary.id, view))
        for node in survey.holders:
            shards.setdefault(node.id, survey.members[node.id])
        if len(shards) < count:
            faults = "".join(f". {each}" for each in survey.listed if not isinstance(each, View))
            raise UserError(
                f"{count} shards are wanted, but pool.addresses gives only {len(shards)}{faults}"
            )
        # Those with the fewest slots leave. Among even ones, the last listed does.
        even = SLOT_COUNT // len(survey.holders)
        return sorted(shards.values(), key=lambda view: -min(view.me.slot_count, even))[:count]

    async def _admit(self, chosen: Sequence[View]) -> list[str]:
        await membership.introduce(self._admin, await self._survey(), chosen)
        return [(await self._admin.view(view.me.endpoint)).me.id for view in chosen]

    async def _release_drained(self) -> None:
        """A spare that turned into a replica would hold a copy, and be billed."""
        if self._drained:
            survey = await self._survey()
            drained = [view.me for key, view in survey.members.items() if key in self._drained]
            if turned := [node for node in drained if not node.is_primary]:
                await membership.expel(self._admin, survey, turned)
            self._drained.clear()

    async def _survey(self) -> Survey:
        return await take_survey(self._admin, self.endpoints)


class OwnResharder(Resharder):
    """Over a provisioner's nodes. Shards 0 to `count` - 1 hold the slots, and have no replicas."""

    def __init__(
        self, admin: Admin, host: Host, provisioned: Instances, check_may_act: Callable[[], None]
    ) -> None:
        super().__init__(admin, host)
        self.replace_after_s = 0.0
        self._provisioned = provisioned
        self._check_may_act = check_may_act
        self._silent_since_s: dict[int, float] = {}

    async def prepare(self, count: int) -> list[str]:
        await self.mend(count)
        return await super().prepare(count)

    async def mend(self, count: int) -> None:
        """Have `count` nodes running and in one cluster, and an owner for every slot."""
        self._check_may_act()
        await self._provisioned.discard_failed()
        await self._provisioned.launch(range(count))
        await self._replace_silent()
        await make_whole(self._admin, self._own_endpoints, self._host.losses)

    async def retire(self, count: int) -> None:
        for shard in sorted(self._provisioned.by_shard, reverse=True):
            if shard >= count:
                survey = await self._survey()
                node = (await self._admin.view(self._provisioned.by_shard[shard].endpoint)).me
                if node.ranges:
                    raise BackendError(f"{node.name} cannot be stopped, since it still has slots")
                await membership.expel(self._admin, survey, [node])
                self._check_may_act()
                await self._provisioned.end(shard)

    def _choose(self, survey: Survey, count: int) -> list[View]:
        return survey.all_listed()[:count]

    async def _admit(self, chosen: Sequence[View]) -> list[str]:
        # None of ours is meant to be a replica, so one that is had been emptied.
        survey = await self._survey()
        if turned := [view.me for view in survey.all_listed() if not view.me.is_primary]:
            await membership.expel(self._admin, survey, turned)
        return await super()._admit([await self._admin.view(v.me.endpoint) for v in chosen])

    async def _replace_silent(self) -> None:
        instances, provisioner = dict(self._provisioned.by_shard), self._provisioned.provisioner
        views = await self._admin.views(each.endpoint for each in instances.values())
        for (shard, instance), view in zip(instances.items(), views, strict=True):
            if isinstance(view, View) or is_busy(view) or provisioner.is_computing(instance):
                self._silent_since_s.pop(shard, None)
                continue
            silent_s = time.monotonic() - self._silent_since_s.setdefault(shard, time.monotonic())
            if silent_s >= self.replace_after_s or provisioner.is_gone(instance):
                self._check_may_act()
                message = f"Replacing {instance.name}. Its keys are lost"
                self._host.losses.record(Cause.INSTANCE_LOST, message)
                await self._provisioned.end(shard)
                self._check_may_act()
                await self._provisioned.launch([shard])
                self._provisioned.replacements += 1
                del self._silent_since_s[shard]

    @property
    def _own_endpoints(self) -> list[Endpoint]:
        return [each.endpoint for _, each in sorted(self._provisioned.by_shard.items())]

    async def _survey(self) -> Survey:
        return await take_survey(self._admin, self._own_endpoints)


def _require_whole(survey: Survey) -> None:
    if missing := SLOT_COUNT - len(survey.owners):
        down = ", ".join(node.name for node in survey.silent.values() if node.ranges)
        why = f"their primary does not answer ({down})" if down else "no node serves them"
        raise BackendError(f"nothing is moved while {missing} slots are down: {why}")
