"""The bill, and the estimates that it is set beside."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

from ebb_policy.baseline.shadow import ShadowLru
from ebb_policy.settings import KeyClass, Prices
from ebb_policy.virtual_cache import VirtualCache
from ebb_scaler.billing.ledger import Ledger
from ebb_scaler.eviction.memory_meter import MemoryMeter


class _Virtual:
    """The virtual cache's own totals, read as if it were the real one."""

    def __init__(self, cache: VirtualCache) -> None:
        self._cache = cache

    @property
    def stored_byte_seconds(self) -> float:
        return self._cache.virtual_byte_seconds

    @property
    def ghost_byte_seconds(self) -> float:
        return self._cache.ghost_byte_seconds

    @property
    def miss_cost(self) -> float:
        return self._cache.virtual_miss_cost

    @property
    def write_cost(self) -> float:
        return self._cache.virtual_write_cost


@dataclass(frozen=True)
class Bill:
    elapsed_s: float = 0.0
    instance_seconds: float = 0.0
    memory_cost: float = 0.0
    ghost_cost: float = 0.0
    miss_cost: float = 0.0
    write_cost: float = 0.0

    @property
    def total_cost(self) -> float:
        return self.memory_cost + self.miss_cost + self.write_cost

    def plus(self, ledger: Ledger) -> "Bill":
        return Bill(*(getattr(self, f.name) + getattr(ledger, f.name) for f in fields(self)))


class Accounts:
    def __init__(self, cache: VirtualCache, meter: MemoryMeter, observing: bool) -> None:
        self._cache = cache
        self._meter = meter
        self._observing = observing
        # From earlier runs.
        self._earlier = {"paid": Bill(), "managed": Bill()}
        self._earlier_baselines = {"today": 0.0, "best": 0.0}

    def open(self, prices: Prices, instance_bytes: int, shadow: ShadowLru) -> None:
        self._paid = Ledger(prices, instance_bytes)
        self._managed = Ledger(prices, instance_bytes) if self._observing else self._paid
        self.shadow = shadow

    def reprice(self, prices: Prices, classes: Sequence[KeyClass], today_bytes: int) -> None:
        self.shadow.reprice(prices, classes, today_bytes, self._paid.elapsed_s)
        for ledger in {self._paid, self._managed}:
            ledger.reprice(prices)

    @property
    def paid(self) -> Bill:
        return self._earlier["paid"].plus(self._paid)

    @property
    def managed(self) -> Bill:
        """What the cache costs under ebbcache. When it only observes, this is an estimate."""
        return self._earlier["managed"].plus(self._managed)

    def accrue(self, now_s: float, running: int, planned: int) -> None:
        factor, unmanaged_bytes = self._meter.size_factor, self._meter.unmanaged_bytes
        # The cache's totals already hold its guess at the pinned keys.
        unmanaged_bytes -= self._cache.pinned_bytes * factor
        self._paid.accrue(now_s, running, self._cache, factor, unmanaged_bytes)
        if self._observing:
            self._managed.accrue(now_s, planned, _Virtual(self._cache), factor, unmanaged_bytes)

    def baselines(self) -> dict[str, dict[str, float]]:
        """The estimated size, cost and saving for each fixed-size LRU cache."""
        costs = self.shadow.costs(self._paid.elapsed_s)
        today_cost = costs.today_cost + self._earlier_baselines["today"]
        best_cost = costs.best_cost + self._earlier_baselines["best"]
        return {
            name: {"bytes": size_bytes, "cost": cost, "saving": cost - self.managed.total_cost}
            for name, size_bytes, cost in (
                ("today", costs.today_bytes, today_cost),
                ("best", costs.best_bytes, best_cost),
            )
        }

    def to_json(self) -> dict[str, Any]:
        costs = {name: baseline["cost"] for name, baseline in self.baselines().items()}
        return {"paid": asdict(self.paid), "managed": asdict(self.managed), "baselines": costs}

    def restore(self, saved: dict[str, Any]) -> None:
        self._earlier, self._earlier_baselines = (
            {name: Bill(**saved[name]) for name in self._earlier},
            {name: float(saved["baselines"][name]) for name in self._earlier_baselines},
        )
