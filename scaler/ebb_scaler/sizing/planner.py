"""Decide how many instances to pay for: once an epoch, and at once when the pool must grow.

The virtual cache holds exactly what is worth its rent, so the pool should be as near to its size
as whole instances allow: Carra, Neglia and Michiardi, "Elastic Provisioning of Cloud Caches",
Algorithm 2. We add guards, round up when instances are not what is billed, and otherwise add a
margin: keys hash unevenly, and a full shard evicts good keys while its neighbour has room.
Nothing here does I/O or reads a clock, so the simulator runs the very same decisions.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from ebb_policy.units import format_bytes
from ebb_scaler.eviction.memory_meter import SlotLoad
from ebb_scaler.eviction.watermarks import GROW_SHARE, PLACED_SHARE, SHRINK_SHARE, usable_bytes
from ebb_scaler.pool.slot_plan import bytes_by_shard, overflow_bytes, place_slots, slots_above
from ebb_scaler.settings import PoolSettings, ScalerSettings

# Shares of an instance. Slots are moved for no smaller a gain: for keys that must stay, and for
# cache entries. An instance is not bought for a smaller remainder.
LEAST_RELIEF = 0.05
LEAST_REBALANCE = 0.5
# A write that needs more than this share of an instance is not worth emptying the others for.
LARGEST_WRITE = 0.75
# How far demand must pass the pool before a single instance is added between epochs.
SURGE_FILL = 1.2


@dataclass(frozen=True)
class Demand:
    """A reading of the virtual cache. `requests` is a running total."""

    virtual_bytes: float
    requests: int
    size_factor: float = 1
    """Bytes in a backend for each byte that the virtual cache counts."""
    unmanaged_bytes: float = 0
    """Backend bytes of keys that the virtual cache does not track."""
    pinned_bytes: float = 0
    """The part of `virtual_bytes` that the policy may not evict."""
    slots: SlotLoad | None = None
    """Without it, keys are taken to be spread evenly."""
    owners: Sequence[int] = ()


@dataclass(frozen=True)
class Plan:
    at_s: float
    instances: int
    wanted: int
    """The count that demand alone asks for, before any guard."""
    demand_bytes: float
    reason: str
    rebalances: bool = False
    """Slots should move even if the count stays."""


class Planner:
    def __init__(
        self,
        pool: PoolSettings,
        scaler: ScalerSettings,
        billing: Literal["instance", "usage"] = "instance",
        one_in: int = 1,
    ) -> None:
        """A simulation may count the bytes of only one key in `one_in`."""
        self._pool = pool
        self._scaler = scaler
        self._billing = billing
        self._one_in = one_in
        self._usable_bytes = usable_bytes(pool.instance_memory) / one_in
        self._origin_s = self._last_at_s = 0.0
        self._last = Demand(0, 0)
        self.next_at_s = math.inf

    def reconfigure(self, pool: PoolSettings, scaler: ScalerSettings) -> None:
        """The next decision keeps its time, unless a shorter epoch would end sooner."""
        if scaler.epoch != self._scaler.epoch and self.next_at_s < math.inf:
            self.next_at_s = min(self.next_at_s, self._last_at_s + scaler.epoch)
        self._pool, self._scaler = pool, scaler
        self._usable_bytes = usable_bytes(pool.instance_memory) / self._one_in

    def start(self, now_s: float) -> None:
        """Begin the first epoch."""
        self._origin_s = self._last_at_s = now_s
        self.next_at_s = now_s + self._scaler.epoch

    def plan(self, now_s: float, demand: Demand, started_at_s: Sequence[float]) -> Plan:
        """Size the pool for the coming epoch. `started_at_s` is per running instance, by shard."""
        self._schedule_after(now_s)
        window_s = now_s - self._last_at_s
        demand_bytes = self._forecast_bytes(demand, window_s)
        requests_per_s = (demand.requests - self._last.requests) / window_s if window_s > 0 else 0
        self._last, self._last_at_s = demand, now_s

        plan = self._size(now_s, demand_bytes, requests_per_s, demand, started_at_s)
        return replace(
            plan, rebalances=plan.instances == len(started_at_s) and self._skewed(demand)
        )

    def fewest_for(self, demand: Demand) -> int:
        """Below this, a real pool would grow at once or miss far more than the virtual cache."""
        load = self._forecast_bytes(demand, 0) / self._usable_bytes
        return max(math.floor(load), math.ceil(_kept_bytes(demand) / self._usable_bytes))

    def plan_surge(
        self, now_s: float, demand: Demand, started_at_s: Sequence[float], worth: int
    ) -> Plan | None:
        """Grow toward what demand asks for, by at most the `worth` that misses would pay for."""
        running = len(started_at_s)
        plan = self._size(now_s, self._forecast_bytes(demand, 0), 0, demand, started_at_s)
        fill = plan.demand_bytes / (running * self._usable_bytes)
        # A little short is drift, or a swing that the margin is for. That waits for the epoch.
        if plan.instances <= running or fill < (SURGE_FILL if plan.wanted == running + 1 else 1):
            return None
        instances = min(plan.instances, running + worth)
        reason = f"{plan.reason}; {instances} now, as misses cost more than their memory would"
        return replace(plan, instances=instances, reason=reason)

    def plan_relief(
        self, now_s: float, demand: Demand, counts: range, need_bytes: float = 0
    ) -> Plan | None:
        """The fewest of `counts` that leave room beside the keys that must stay, if that helps."""
        assert demand.slots is not None
        if need_bytes > LARGEST_WRITE * self._usable_bytes:
            return None
        sizes, running = demand.slots.protected, len(set(demand.owners))
        limit_bytes = min(PLACED_SHARE * self._usable_bytes, self._usable_bytes - need_bytes)
        least_bytes = LEAST_RELIEF * self._usable_bytes
        before_bytes = overflow_bytes(demand.owners, sizes, limit_bytes)
        if before_bytes < least_bytes or not counts:
            return None
        fewest = min(max(self._fewest_holding(sizes, limit_bytes), counts[0]), counts[-1])
        for count in range(fewest, counts.stop):
            after_bytes = overflow_bytes(self._placed(count, demand), sizes, limit_bytes)
            if after_bytes < least_bytes:
                break
        if before_bytes - after_bytes < least_bytes and count == running:
            return None
        reason = (
            "an instance is nearly full of keys that must stay or were just written, "
            f"{format_bytes(sum(sizes))} in all"
        )
        return Plan(now_s, count, count, sum(sizes), reason, rebalances=count == running)

    def plan_parting(
        self, now_s: float, demand: Demand, counts: range, oversized: int, other: int
    ) -> Plan | None:
        """The fewest of `counts` that take a slot off the instance which another one fills."""
        assert demand.slots is not None
        for count in counts:
            owners = self._placed(count, demand)
            if owners[oversized] != owners[other]:
                reason = "keys that cannot be split fill an instance, so other keys need another"
                rebalances = count == len(set(demand.owners))
                return Plan(now_s, count, count, sum(demand.slots.protected), reason, rebalances)
        return None

    def holds_pinned(self, slots: SlotLoad, count: int) -> bool:
        """Whether this many instances have room to spare, were the slots well spread."""
        return self._fewest_holding(slots.pinned, PLACED_SHARE * self._usable_bytes) <= count

    def oversized_slot(self, slots: SlotLoad, owners: Sequence[int], shard: int) -> int | None:
        """The slot of this shard whose keys alone nearly fill an instance."""
        own = [slot for slot, owner in enumerate(owners) if owner == shard]
        slot = max(own, key=slots.pinned.__getitem__, default=0)
        return slot if own and slots.pinned[slot] > PLACED_SHARE * self._usable_bytes else None

    def _size(
        self,
        now_s: float,
        demand_bytes: float,
        requests_per_s: float,
        demand: Demand,
        started_at_s: Sequence[float],
    ) -> Plan:
        margin = self._scaler.margin if self._billing == "instance" else 0.0
        usable_bytes, sizes = self._usable_bytes, demand.slots.demand if demand.slots else ()
        # A slot cannot be split, so one instance is all that it can use.
        oversized = [sizes[slot] for slot in slots_above(sizes, usable_bytes / (1 + margin))]
        load = len(oversized) + max(0, demand_bytes - sum(oversized)) * (1 + margin) / usable_bytes
        wanted = instances = self._round(load)
        reason = (
            f"{format_bytes(demand_bytes)} is worth keeping and an instance holds "
            f"{format_bytes(usable_bytes)}, so {wanted} wanted"
        )
        if margin:
            reason += f" ({load:.2f} with a margin of {margin:.0%}, rounded)"
        if oversized:
            reason += f", as {format_bytes(sum(oversized))} of it cannot be split"
        for low, high, why in self._guards(now_s, load, requests_per_s, demand, started_at_s):
            if not low <= instances <= high:
                instances = int(min(max(instances, low), high))
                reason += f"; {instances} {why}"
        holding = self._holding(instances, len(started_at_s), demand)
        if holding > instances:
            instances = holding
            reason += (
                f"; {instances} to hold {format_bytes(_kept_bytes(demand))} that may not be evicted"
            )
        return Plan(now_s, instances, wanted, demand_bytes, reason)

    def _holding(self, count: int, running: int, demand: Demand) -> int:
        """The fewest instances, from `count` up, of which each can hold its keys that must stay."""
        if demand.slots is None:
            fewest = math.ceil(_kept_bytes(demand) / self._usable_bytes)
            return min(max(count, fewest), self._pool.max_instances)
        sizes, limit_bytes = demand.slots.protected, SHRINK_SHARE * self._usable_bytes
        if count < running and sum(sizes) > limit_bytes:
            # An instance that one slot fills has no room for the others' keys, however few.
            full = slots_above(demand.slots.pinned, PLACED_SHARE * self._usable_bytes)
            counted = demand.slots.counted
            fewest = len(full) + (sum(counted) > sum(counted[slot] for slot in full))
            count = min(max(count, fewest, self._fewest_holding(sizes, limit_bytes)), running)
            least_bytes = (GROW_SHARE - SHRINK_SHARE) / 2 * self._usable_bytes
            while count < running and (
                overflow_bytes(self._placed(count, demand), sizes, limit_bytes) > least_bytes
            ):
                count += 1
        return min(count, self._pool.max_instances)

    def _fewest_holding(self, sizes: Sequence[float], limit_bytes: float) -> int:
        splittable_bytes = sum(min(size, limit_bytes) for size in sizes)
        return math.ceil(splittable_bytes / limit_bytes - LEAST_RELIEF / 2)

    def _placed(self, count: int, demand: Demand) -> list[int]:
        assert demand.slots is not None
        serving = sorted(set(demand.owners))
        shards = [*serving, *range(serving[-1] + 1, serving[-1] + 1 + count)][:count]
        return place_slots(dict.fromkeys(shards, self._usable_bytes), demand.owners, demand.slots)

    def _skewed(self, demand: Demand) -> bool:
        """Whether some instances lack much room that others have."""
        if demand.slots is None:
            return False
        sizes, usable_bytes = demand.slots.demand, self._usable_bytes
        held = bytes_by_shard(demand.owners, sizes).values()
        spare_bytes = sum(max(0.0, usable_bytes - size) for size in held)
        least_bytes = LEAST_REBALANCE * usable_bytes
        if min(spare_bytes, sum(max(0.0, size - usable_bytes) for size in held)) <= least_bytes:
            return False
        return overflow_bytes(demand.owners, sizes, usable_bytes) > least_bytes

    def _schedule_after(self, now_s: float) -> None:
        """Epochs keep their phase, however late a decision is and however many were skipped."""
        epoch_s = self._scaler.epoch
        # A decision made on a boundary must count as past it, whichever way the floats round.
        since_s = now_s + 4 * math.ulp(max(abs(now_s), abs(self._origin_s))) - self._origin_s
        self.next_at_s = self._origin_s + (math.floor(since_s / epoch_s) + 1) * epoch_s

    def _forecast_bytes(self, demand: Demand, window_s: float) -> float:
        # The present size, since the epoch's mean lags the daily cycle and mostly costs more.
        virtual_bytes = demand.virtual_bytes
        if window_s > 0:
            rise_per_s = max(0.0, virtual_bytes - self._last.virtual_bytes) / window_s
            virtual_bytes += rise_per_s * self._scaler.lead_time
        return virtual_bytes * demand.size_factor + demand.unmanaged_bytes

    def _round(self, load: float) -> int:
        # Under usage billing an instance's empty memory is free, so all of the demand should fit.
        return math.ceil(load) if self._billing == "usage" else math.floor(load + 0.5)

    def _guards(
        self,
        now_s: float,
        load: float,
        requests_per_s: float,
        demand: Demand,
        started_at_s: Sequence[float],
    ) -> Iterator[tuple[float, float, str]]:
        """Each guard as (least, most, why). A later one overrules an earlier one."""
        scaler, running = self._scaler, len(started_at_s)
        held = min(running, self._round(load + scaler.hysteresis))
        yield held, math.inf, "as demand has not fallen by scaler.hysteresis"
        if scaler.requests_per_instance is not None:
            serving = math.ceil(requests_per_s / scaler.requests_per_instance)
            yield serving, math.inf, f"to serve {requests_per_s:,.0f} requests a second"
        if scaler.max_step is not None:
            yield running - scaler.max_step, running + scaler.max_step, "by scaler.max_step"
        yield self._paid_for(now_s, started_at_s), math.inf, "as they are already paid for"
        yield self._pool.min_instances, math.inf, "by pool.min_instances"
        yield 0, self._pool.max_instances, "by pool.max_instances"

    def _paid_for(self, now_s: float, started_at_s: Sequence[float]) -> int:
        """How many instances must stay, as the highest shard leaves first.

        One stays if it is paid for until the next decision, which can still remove it in time.
        """
        period_s = self._scaler.paid_period
        if period_s > self._scaler.epoch:  # a shorter one renews before every decision
            for shard, start_s in reversed(list(enumerate(started_at_s))):
                periods = max(1, math.ceil((now_s - start_s) / period_s))
                if start_s + periods * period_s >= self.next_at_s:
                    return shard + 1
        return 0


def _kept_bytes(demand: Demand) -> float:
    if demand.slots is not None:
        return sum(demand.slots.protected)
    return demand.pinned_bytes * demand.size_factor + demand.unmanaged_bytes
