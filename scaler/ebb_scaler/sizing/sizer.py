"""Holds the pool to the planner's decisions, or to the size that an operator has fixed."""

import logging
from collections import deque
from dataclasses import asdict
from typing import Any

from ebb_policy.errors import UserError
from ebb_scaler.billing.billing import Billing
from ebb_scaler.context import Context
from ebb_scaler.eviction.memory_meter import MemoryMeter
from ebb_scaler.pool.base import BasePool
from ebb_scaler.settings import PoolSettings
from ebb_scaler.sizing.planner import Demand, Plan, Planner

log = logging.getLogger(__name__)

MAX_DECISIONS_KEPT = 200


class Sizer:
    def __init__(
        self, context: Context, pool: BasePool, meter: MemoryMeter, billing: Billing
    ) -> None:
        self._context = context
        self._pool = pool
        self._meter = meter
        self._billing = billing
        self._decisions: deque[Plan] = deque(maxlen=MAX_DECISIONS_KEPT)
        self._wanted = self._planned = context.setup.pool.min_instances
        self._fixed: int | None = None
        self.use_instances_of(context.setup.pool.instance_memory)

    def use_instances_of(self, instance_bytes: int) -> None:
        setup = self._context.setup
        self._instance_bytes = instance_bytes
        self._planner = Planner(self._pool_settings, setup.scaler, setup.prices.billing)
        self._billing.open(instance_bytes, self.largest_pool_bytes)

    def start(self) -> None:
        self._plan_for(self._pool.first_size)
        self._planner.start(self._context.clock.now_s())

    @property
    def max_instances(self) -> int:
        pool = self._context.setup.pool
        return min(pool.max_instances, len(pool.addresses)) if pool.reshard else pool.max_instances

    @property
    def largest_pool_bytes(self) -> int:
        if self._pool.resizable:
            return self._instance_bytes * self.max_instances
        listed = len(self._context.setup.pool.addresses)
        return self._instance_bytes * (self._pool.billed or listed or 1)

    @property
    def next_decision_at_s(self) -> float:
        return self._planner.next_at_s

    def reconfigure(self) -> None:
        setup = self._context.setup
        self._planner.reconfigure(self._pool_settings, setup.scaler)
        count = len(self._pool.target)
        allowed = min(max(count, setup.pool.min_instances), self.max_instances)
        if self._resizes and allowed != count:
            self._fixed = self._fixed and allowed
            self._order(allowed, "by the new pool.min_instances and pool.max_instances")

    def fix_size(self, count: int | None) -> None:
        """Hold the pool at a size. None hands it back to the planner, from its next decision."""
        if count is not None:
            self._check_allowed(count)
            self._order(count, "pinned by an operator")
        self._fixed = count

    def decide(self, now_s: float) -> None:
        cache = self._context.cache
        demand = Demand(
            # Pinned keys enter as measured, among the unmanaged bytes.
            virtual_bytes=cache.virtual_bytes - cache.pinned_bytes,
            requests=self._context.requests,
            size_factor=self._meter.size_factor,
            unmanaged_bytes=self._meter.unmanaged_bytes,
        )
        started_at_s = self._pool.started_at_s if self._resizes else [0.0] * self._planned
        plan = self._planner.plan(now_s, demand, started_at_s)
        self._wanted = plan.wanted
        if self._fixed is None and self._context.learns:
            self._carry_out(plan)

    def to_json(self) -> dict[str, Any]:
        return {"instances": len(self._pool.target), "pinned": self._fixed}

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on with another scaler's plan."""
        count, fixed, pool = saved["instances"], saved["pinned"], self._context.setup.pool
        if self._resizes and pool.min_instances <= count <= pool.max_instances:
            self._fixed = fixed
            self._plan_for(count)
            self._pool.resize(count)

    def describe(self) -> dict[str, Any]:
        clock, pool = self._context.clock, self._context.setup.pool
        return {
            "wanted_instances": self._wanted,
            "pinned_instances": self._fixed,
            "min_instances": pool.min_instances,
            "max_instances": pool.max_instances,
            "instance_memory_bytes": self._instance_bytes,
            "decision_overdue_s": max(0.0, clock.now_s() - self.next_decision_at_s),
            "decisions": [
                asdict(plan) | {"at_s": clock.unix_s(plan.at_s), "age_s": clock.now_s() - plan.at_s}
                for plan in self._decisions
            ],
        }

    @property
    def _pool_settings(self) -> PoolSettings:
        update = {"instance_memory": self._instance_bytes, "max_instances": self.max_instances}
        return self._context.setup.pool.model_copy(update=update)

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
        self._decisions.append(plan)
        before = len(self._pool.target) if self._resizes else self._planned
        self._plan_for(plan.instances)
        verb = "Scaling" if self._resizes else "Would scale"
        change = f"{verb} from {before} to" if plan.instances != before else "Staying at"
        facts = asdict(plan) | {"at_s": self._context.clock.unix_s(plan.at_s), "before": before}
        facts |= {"event": "decision", "applied": self._resizes}
        log.info("%s %d: %s", change, plan.instances, plan.reason, extra={"facts": facts})
        if self._resizes:
            self._pool.resize(plan.instances)
