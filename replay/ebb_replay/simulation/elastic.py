"""A TTL policy on a trace, with the virtual cache, planner and ledger that the proxy runs."""

import math
from dataclasses import replace

from ebb_policy.batch import AccessBatch
from ebb_policy.readwrite.gate import Gate
from ebb_policy.readwrite.gated import GatedCache
from ebb_policy.virtual_cache import VirtualCache
from ebb_replay.simulation.run import Result, Run, Setup
from ebb_scaler.billing.ledger import Ledger
from ebb_scaler.eviction.watermarks import (
    HIGH_MARK,
    LARGE_VALUE_BYTES,
    LOW_MARK,
    SERVER_OVERHEAD_BYTES,
)
from ebb_scaler.pool.slot_plan import assign_slots
from ebb_scaler.sizing.planner import Demand, Planner

_STEP_GHOSTS = 1 << 20


class UsageRun(Run):
    """Memory is paid by the byte and has no limit. A key leaves at its deadline."""

    def __init__(self, policy: str, setup: Setup) -> None:
        self._policy = policy
        self._setup = setup
        self._cache = VirtualCache(
            setup.prices,
            setup.policy.model_copy(update={"name": policy}),
            setup.classes,
            evict_on_deadline=setup.prices.billing == "usage",
        )
        self._cache.key_overhead_bytes = setup.simulator.key_overhead
        self._cache.count_key_bytes = setup.simulator.count_key_bytes
        gate = Gate(setup.prices, setup.classes, setup.policy.max_read_write_keys)
        self._front = GatedCache(gate, self._cache) if gate.active else self._cache
        self._ledger = Ledger(setup.prices, setup.pool.instance_memory)
        self._started_at_s: list[float] = []

    def start(self, now_s: float) -> None:
        self._bill_to(now_s)

    def consume(self, batch: AccessBatch) -> None:
        self._front.consume(batch)

    def result(self, start_s: float, now_s: float) -> Result:
        self._bill_to(now_s)
        cache, ledger = self._cache, self._ledger
        rent_per_byte = self._setup.prices.per_byte_second * ledger.elapsed_s
        return Result(
            policy=self._policy,
            requests=cache.hits + cache.misses,
            misses=cache.misses,
            miss_cost=ledger.miss_cost,
            write_hits=cache.write_hits,
            write_cost=cache.write_cost,
            memory_cost=ledger.memory_cost,
            ghost_cost=ledger.ghost_cost,
            elapsed_s=ledger.elapsed_s,
            mean_bytes=(ledger.memory_cost - ledger.ghost_cost) / (rent_per_byte or math.inf),
        )

    def gauges(self) -> tuple[float | None, int | None, float | None]:
        return self._cache.stored_bytes, len(self._started_at_s) or None, self._cache.mean_ttl_s

    def _bill_to(self, now_s: float) -> None:
        while not self._cache.advance(now_s, _STEP_GHOSTS):
            pass
        self._ledger.accrue(now_s, len(self._started_at_s), self._cache)


class PoolRun(UsageRun):
    """Whole instances are paid for. A key leaves, in deadline order, when its instance is full."""

    def __init__(self, policy: str, setup: Setup) -> None:
        super().__init__(policy, setup)
        self._planner = Planner(setup.pool, setup.scaler)
        self._high_bytes = setup.pool.instance_memory * HIGH_MARK - SERVER_OVERHEAD_BYTES
        self._low_bytes = setup.pool.instance_memory * LOW_MARK - SERVER_OVERHEAD_BYTES
        self._cache.set_capacity(self._high_bytes, self._low_bytes, LARGE_VALUE_BYTES)
        self._owners: list[int] = []
        self._serving = 0
        self._fewest = self._most = setup.pool.min_instances

    def start(self, now_s: float) -> None:
        super().start(now_s)
        self._started_at_s = [now_s] * self._setup.pool.min_instances
        self._move_slots()
        self._planner.start(now_s)
        self.next_at_s = self._planner.next_at_s

    def catch_up(self, now_s: float) -> None:
        while (at_s := self.next_at_s) <= now_s:
            self._bill_to(at_s)
            if self._serving < len(self._started_at_s):
                self._move_slots()
                self.next_at_s = max(at_s, self._planner.next_at_s)
            else:
                self._decide(at_s, now_s)

    def result(self, start_s: float, now_s: float) -> Result:
        return replace(
            super().result(start_s, now_s),
            instance_seconds=self._ledger.instance_seconds,
            fewest_instances=self._fewest,
            most_instances=self._most,
        )

    def _decide(self, at_s: float, quiet_until_s: float) -> None:
        cache, scaler, running = self._cache, self._setup.scaler, len(self._started_at_s)
        demand = Demand(
            cache.virtual_bytes,
            cache.hits + cache.misses,
            pinned_bytes=cache.pinned_bytes,
        )
        instances = self._planner.plan(at_s, demand, self._started_at_s).instances
        self.next_at_s = self._planner.next_at_s
        self._started_at_s = self._started_at_s[:instances] + [at_s] * (instances - running)
        self._most = max(self._most, instances)
        if instances > running:  # they are paid for from now, and serve once they have started
            self.next_at_s = at_s + scaler.lead_time
        elif instances < running:
            self._move_slots()
        elif self._is_at_rest() and quiet_until_s > self.next_at_s:
            self.next_at_s += (quiet_until_s - self.next_at_s) // scaler.epoch * scaler.epoch

    def _is_at_rest(self) -> bool:
        """Whether no decision before the next request could change the pool."""
        if len(self._started_at_s) == self._setup.pool.min_instances:
            return True  # without requests, demand only falls
        scaler = self._setup.scaler
        only_pinned = self._cache.virtual_bytes == self._cache.pinned_bytes
        return only_pinned and not scaler.paid_period and not scaler.requests_per_instance

    def _move_slots(self) -> None:
        self._serving = len(self._started_at_s)
        self._owners = assign_slots(range(self._serving), self._owners)
        self._cache.set_owners(self._owners)
        while not self._cache.rehome(_STEP_GHOSTS):
            pass
        for shard in range(self._serving):
            if (stored_bytes := self._cache.shard_bytes(shard)) > self._high_bytes:
                self._cache.evict(shard, math.ceil(stored_bytes - self._low_bytes))
