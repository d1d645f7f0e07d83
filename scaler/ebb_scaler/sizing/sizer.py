"""Holds the pool to the planner's decisions, or to the size that an operator has fixed."""

import asyncio
import logging
import math
import time
from collections import deque
from dataclasses import asdict, replace
from typing import Any

from ebb_policy.errors import UserError
from ebb_scaler.backend.interface import Shard, Shortage
from ebb_scaler.backend.replies import NoRoom
from ebb_scaler.backoff import Rest
from ebb_scaler.eviction.memory_meter import MemoryMeter
from ebb_scaler.pool.base import BasePool, PoolParts
from ebb_scaler.room.for_writes import Outlook
from ebb_scaler.settings import PoolSettings
from ebb_scaler.sizing.planner import Demand, Plan, Planner
from ebb_scaler.sizing.proposal import proposed_pool
from ebb_scaler.sizing.surge import SurgeWatch

log = logging.getLogger(__name__)

MAX_DECISIONS_KEPT = 200
# Planning takes tens of milliseconds, and a full instance asks for it with every write.
FUTILE_FOR_S = 1.0
# After a refused resize, the same plan would most likely be refused again.
LONGEST_REST_S = 30.0
REFUSALS_FORGOTTEN_S = 3.0


class Sizer:
    def __init__(self, parts: PoolParts, pool: BasePool, meter: MemoryMeter) -> None:
        self._context = context = parts.context
        self._billing = parts.billing
        self._room = parts.room
        self._inventory = parts.inventory
        self._pool = pool
        self._meter = meter
        self._planning = asyncio.Lock()
        self._surge = SurgeWatch(0, 0)
        self._refusals = 0
        self._rest = Rest(FUTILE_FOR_S, LONGEST_REST_S, REFUSALS_FORGOTTEN_S)
        # Answers that nothing can be done, and until when: by shard, whether a write waits, and
        # whether that is for another slot than the one which fills the shard.
        self._futile: dict[tuple[int, bool, bool], tuple[Outlook, float]] = {}
        self._oversized: dict[int, int] = {}
        # Each with the number of instances before it.
        self._decisions: deque[tuple[Plan, int]] = deque(maxlen=MAX_DECISIONS_KEPT)
        self._wanted = self._planned = context.setup.pool.min_instances
        self._fixed: int | None = None
        self._fixed_before: int | None = None
        self._settings = self._pool_settings()
        self._planner = Planner(self._settings, context.setup.scaler, context.setup.prices.billing)
        self.follow_servers()

    def follow_servers(self) -> None:
        """After each reading, since a user's server may come late or change its size."""
        readings = {
            n: each for n, each in self._meter.readings.items() if n in self._pool.instances
        }
        self._billing.servers.follow(readings)
        before, self._settings = self._settings, self._pool_settings()
        self._planner.reconfigure(self._settings, self._context.setup.scaler)
        size_bytes = self._settings.instance_memory
        self._billing.use_sizes(size_bytes, self._largest_pool_bytes, not self._pool.resizable)
        if self._context.observing:
            # The pool that we imagine has no surges and no full instances to make it grow.
            planned = math.ceil(self._planned * before.instance_memory / size_bytes)
            planned = (
                min(planned, self._settings.max_instances) if before != self._settings else planned
            )
            planned = max(planned, self._planner.fewest_for(self._even_demand()))
            if planned != self._planned:
                self._plan_for(planned)

    def start(self) -> None:
        self._plan_for(self._pool.first_size)
        self.follow_servers()
        self._planner.start(self._context.clock.now_s())
        self._surge = SurgeWatch(self._context.clock.now_s(), self._avoidable_cost)

    @property
    def max_instances(self) -> int:
        pool = self._context.setup.pool
        return min(pool.max_instances, len(pool.addresses)) if pool.reshard else pool.max_instances

    @property
    def _largest_pool_bytes(self) -> int:
        if self._pool.resizable or self._is_imagined:
            return self._settings.instance_memory * self._settings.max_instances
        return self._billing.servers.mean_bytes * self._servers

    @property
    def _servers(self) -> int:
        return self._pool.billed or len(self._context.setup.pool.addresses) or 1

    @property
    def _is_imagined(self) -> bool:
        return self._context.observing and not self._pool.resizable

    @property
    def next_decision_at_s(self) -> float:
        return self._planner.next_at_s

    def reconfigure(self) -> None:
        self.follow_servers()
        self._futile.clear()
        count = len(self._pool.target)
        allowed = self.allowed(count)
        if self._resizes and allowed != count:
            self._fixed_before, self._fixed = self._fixed, self._fixed and allowed
            self._order(allowed, "by the new pool.min_instances and pool.max_instances")

    async def fix_size(self, count: int | None) -> None:
        """Hold the pool at a size. None hands it back to the planner."""
        async with self._planning:
            self._note_refusals()
            if count is not None:
                self._check_allowed(count)
                try:
                    await self._pool.check_fit(count)
                except NoRoom as error:
                    raise UserError(f"the pool stays as it is: {error}") from None
                self._order(count, "pinned by an operator")
            self._fixed_before, self._fixed = self._fixed, count
            self._futile.clear()

    async def decide(self, now_s: float) -> None:
        """At an epoch's end."""
        async with self._planning:
            started_at_s = self._pool.started_at_s if self._resizes else [0.0] * self._planned
            demand = await self._demand()
            if self._context.observing or not self._pool.resizable:
                # The pool that is planned is not the one whose slots we know.
                demand = replace(demand, slots=None)
            plan = await asyncio.to_thread(self._planner.plan, now_s, demand, started_at_s)
            self._wanted = plan.wanted
            if self._fixed is None and self._context.learns:
                self._carry_out(plan)

    async def watch_for_surge(self, now_s: float) -> None:
        self._note_refusals()
        if now_s < self._surge.next_at_s:
            return
        setup = self._context.setup
        rent_per_s = self._settings.instance_memory * setup.prices.per_byte_second
        worth = self._surge.instances_worth(
            now_s, self._avoidable_cost, rent_per_s, setup.scaler.lead_time
        )
        async with self._planning:
            if worth and self._ceiling > len(self._pool.target) and not self._pool.resizing:
                demand, started_at_s = await self._demand(), self._pool.started_at_s
                if plan := self._planner.plan_surge(now_s, demand, started_at_s, worth):
                    self._wanted = plan.wanted
                    self._carry_out(plan)

    async def relieve(self, shard: Shard, shortage: Shortage) -> Outlook:
        """See `Growth`."""
        pool, number = self._pool, shard.instance.shard
        is_elsewhere = shortage.slot not in (-1, self._oversized.get(number, -1))
        asked = number, shortage.size_bytes > 0, is_elsewhere
        async with self._planning:
            self._note_refusals()
            if not pool.resizing and not self._inventory.adopting:
                outlook, until_s = self._futile.get(asked, (Outlook(), 0.0))
                if time.monotonic() < until_s:
                    return outlook
                if (futile := await self._start_relief(number, shortage)) is not None:
                    self._futile[asked] = futile, time.monotonic() + FUTILE_FOR_S
                    return futile
            arrived_bytes = sum(each.arrived_bytes for each in self._context.path.shards.values())
            return Outlook(under_way=(pool.resizes, arrived_bytes))

    async def _start_relief(self, shard: int, shortage: Shortage) -> Outlook | None:
        """None if a resize has begun."""
        pool, running = self._pool, len(self._pool.target)
        if running >= self._ceiling and (running == 1 or not pool.places_slots):
            return self._without_resize()
        demand, now_s = await self._demand(), self._context.clock.now_s()
        most = min(self._ceiling, running + (self._context.setup.scaler.max_step or self._ceiling))
        counts = range(running + (not pool.places_slots), max(running, most) + 1)
        planner, need_bytes = self._planner, shortage.size_bytes
        plan = await asyncio.to_thread(planner.plan_relief, now_s, demand, counts, need_bytes)
        assert demand.slots is not None
        slot = planner.oversized_slot(demand.slots, demand.owners, shard)
        self._oversized[shard] = -1 if slot is None else slot
        if (
            plan is None
            and slot is not None
            and shortage.slot not in (-1, slot)
            and pool.places_slots
        ):
            plan = await asyncio.to_thread(
                planner.plan_parting, now_s, demand, counts, slot, shortage.slot
            )
        if plan is not None and not pool.resizing and time.monotonic() >= self._rest.until_s:
            self._carry_out(plan)
        if pool.resizing:
            return None
        # One full instance is no leave to lose keys while the pool as a whole has room.
        if planner.holds_pinned(demand.slots, self._ceiling):
            if plan is not None:
                return Outlook(hindrance="a refused resize has yet to be tried again")
            # A user's servers may differ in size, which `holds_pinned` does not see.
            if slot is None and self._resizes and self._is_largest:
                return Outlook()
        return self._without_resize(slot)

    def _without_resize(self, oversized_slot: int | None = None) -> Outlook:
        if self._is_largest:
            return Outlook(is_limit=True)
        if oversized_slot is not None:
            return Outlook(is_limit=True, slot=oversized_slot)
        if self._fixed is not None:
            return Outlook(
                hindrance="the pool's size is pinned. `ebbcache scale auto` lets it grow"
            )
        return Outlook()

    def is_still_limit(self, outlook: Outlook) -> bool:
        """See `Growth`."""
        return not self._pool.resizing and (self._is_largest or outlook.slot is not None)

    @property
    def _is_largest(self) -> bool:
        return not self._resizes or len(self._pool.target) >= self.max_instances

    async def _demand(self) -> Demand:
        slots = await self._room.slot_load()
        return replace(self._even_demand(), slots=slots, owners=list(self._context.path.owners))

    def _even_demand(self) -> Demand:
        cache = self._context.cache
        return Demand(
            # Pinned keys enter as measured, among the unmanaged bytes.
            virtual_bytes=cache.virtual_bytes - cache.pinned_bytes,
            requests=self._context.requests,
            size_factor=self._meter.size_factor,
            unmanaged_bytes=self._meter.unmanaged_bytes,
        )

    @property
    def _avoidable_cost(self) -> float:
        return self._context.cache.miss_cost - self._context.cache.virtual_miss_cost

    @property
    def _ceiling(self) -> int:
        if self._resizes and self._fixed is None:
            return self.max_instances
        return len(self._pool.target)

    def _note_refusals(self) -> None:
        """The pool has gone back to the size that it had."""
        if self._refusals != self._pool.refusals:
            self._refusals = self._pool.refusals
            self._rest.begin(time.monotonic())
            self._plan_for(len(self._pool.target))
            if self._fixed is not None and self._fixed != self._planned:
                self._fixed = self._fixed_before and self._planned

    def to_json(self) -> dict[str, Any]:
        return {"instances": len(self._pool.target), "pinned": self._fixed}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on with the plan of another scaler or an earlier run, within today's limits."""
        if self._resizes:
            count = self.allowed(saved["instances"])
            self._fixed = saved["pinned"] and count
            if self._fixed:
                log.info("The pool stays pinned at %d, until `ebbcache scale auto`", count)
            self._plan_for(count)
            self._pool.resize(count)

    def allowed(self, count: int) -> int:
        return min(max(count, self._context.setup.pool.min_instances), self.max_instances)

    def describe(self) -> dict[str, Any]:
        clock, pool = self._context.clock, self._context.setup.pool
        proposed = {
            "instances": self._planned,
            "instance_memory_bytes": self._settings.instance_memory,
            "max_instances": self._settings.max_instances,
        }
        return {
            "wanted_instances": self._wanted,
            "pinned_instances": self._fixed,
            "min_instances": pool.min_instances,
            "max_instances": pool.max_instances,
            "instance_memory_bytes": self._billing.servers.mean_bytes,
            "proposed_pool": proposed if self._is_imagined and self._context.learns else None,
            "decision_overdue_s": max(0.0, clock.now_s() - self.next_decision_at_s),
            "decisions": [
                self._facts(plan, before) | {"age_s": clock.now_s() - plan.at_s}
                for plan, before in self._decisions
            ],
        }

    def _facts(self, plan: Plan, before: int) -> dict[str, Any]:
        return asdict(plan) | {"at_s": self._context.clock.unix_s(plan.at_s), "before": before}

    def _pool_settings(self) -> PoolSettings:
        pool, size_bytes = self._context.setup.pool, self._billing.servers.mean_bytes
        if self._is_imagined:
            largest_bytes = self._billing.accounts.shadow.largest_bytes
            return proposed_pool(pool, size_bytes, self._servers, largest_bytes)
        if not size_bytes or self._billing.servers.have_no_limit:
            size_bytes = max(size_bytes, pool.instance_memory)
        return pool.model_copy(
            update={"instance_memory": size_bytes, "max_instances": self.max_instances}
        )

    @property
    def _resizes(self) -> bool:
        return self._pool.resizable and not self._context.observing

    def _check_allowed(self, count: int) -> None:
        setup = self._context.setup
        low, high = setup.pool.min_instances, setup.pool.max_instances
        if self._context.observing:
            raise UserError(f"scaler.mode is {setup.scaler.mode}, which never resizes the pool")
        if not self._pool.resizable:
            low = high = len(self._pool.instances)
            if count != low:
                raise UserError(f"the pool is fixed at {self._pool.fixed_at}")
        elif self.max_instances < count <= high:
            raise UserError(f"pool.addresses lists only {self.max_instances} nodes")
        if not low <= count <= high:
            raise UserError(
                f"{count} is outside pool.min_instances ({low}) to pool.max_instances ({high})"
            )

    def _plan_for(self, count: int) -> None:
        self._planned = count
        self._billing.plan_for(count)

    def _order(self, count: int, reason: str) -> None:
        self._carry_out(Plan(self._context.clock.now_s(), count, self._wanted, 0, reason))

    def _carry_out(self, plan: Plan) -> None:
        before = len(self._pool.target) if self._resizes or plan.rebalances else self._planned
        self._decisions.append((plan, before))
        self._plan_for(plan.instances)
        verb = "Scaling" if self._resizes else "Would scale"
        change = f"{verb} from {before} to" if plan.instances != before else "Staying at"
        change = "Moving slots among" if plan.rebalances else change
        facts = self._facts(plan, before) | {"event": "decision", "applied": self._resizes}
        log.info("%s %d: %s", change, plan.instances, plan.reason, extra={"facts": facts})
        if self._resizes:
            self._pool.resize(plan.instances)
        if plan.rebalances and self._pool.places_slots and not self._context.observing:
            self._pool.rebalance()
