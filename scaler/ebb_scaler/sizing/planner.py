"""Decide, once an epoch, how many instances to pay for.

The virtual cache holds exactly what is worth its rent, so the pool should be as near to its size
as whole instances allow: Carra, Neglia and Michiardi, "Elastic Provisioning of Cloud Caches",
Algorithm 2. We add guards, round up when instances are not what is billed, and otherwise add a
margin: keys hash unevenly, and a full shard evicts good keys while its neighbour has room.
Nothing here does I/O or reads a clock, so the simulator runs the very same decisions.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from ebb_policy.units import format_bytes
from ebb_scaler.eviction.watermarks import usable_bytes
from ebb_scaler.settings import PoolSettings, ScalerSettings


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


@dataclass(frozen=True)
class Plan:
    at_s: float
    instances: int
    wanted: int
    """The count that demand alone asks for, before any guard."""
    demand_bytes: float
    reason: str


class Planner:
    def __init__(
        self,
        pool: PoolSettings,
        scaler: ScalerSettings,
        billing: Literal["instance", "usage"] = "instance",
    ) -> None:
        self._pool = pool
        self._scaler = scaler
        self._billing = billing
        self._margin = scaler.margin if billing == "instance" else 0.0
        self._usable_bytes = usable_bytes(pool.instance_memory)
        self._origin_s = self._last_at_s = 0.0
        self._last = Demand(0, 0)
        self.next_at_s = math.inf

    def reconfigure(self, pool: PoolSettings, scaler: ScalerSettings) -> None:
        """The decision that is already due keeps its time."""
        self._pool, self._scaler = pool, scaler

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

        load = demand_bytes * (1 + self._margin) / self._usable_bytes
        wanted = instances = self._round(load)
        reason = (
            f"{format_bytes(demand_bytes)} is worth keeping and an instance holds "
            f"{format_bytes(self._usable_bytes)}, so {wanted} wanted"
        )
        if self._margin:
            reason += f" with a margin of {self._margin:.0%}"
        for low, high, why in self._guards(now_s, load, requests_per_s, demand, started_at_s):
            if not low <= instances <= high:
                instances = int(min(max(instances, low), high))
                reason += f"; {instances} {why}"
        return Plan(now_s, instances, wanted, demand_bytes, reason)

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
        kept_bytes = demand.pinned_bytes * demand.size_factor + demand.unmanaged_bytes
        holding = math.ceil(kept_bytes / self._usable_bytes)
        yield holding, math.inf, f"to hold {format_bytes(kept_bytes)} that may not be evicted"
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
