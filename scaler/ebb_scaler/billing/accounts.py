"""The bill, and the estimates that it is set beside."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from enum import Enum, auto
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


class Today(Enum):
    """Where the cost of the user's present cache comes from."""

    UNKNOWN = auto()
    SHADOW = auto()
    PAID = auto()
    """We only observe it, so its real bill is known."""


class Accounts:
    def __init__(
        self,
        cache: VirtualCache,
        meter: MemoryMeter,
        shadow: ShadowLru,
        prices: Prices,
        observing: bool,
    ) -> None:
        self.shadow = shadow
        self.withheld: str | None = None
        """Why no saving can be estimated."""
        self.least_billed_bytes = 0
        self._cache = cache
        self._meter = meter
        self._observing = observing
        self._prices = prices
        self._paid = Ledger(prices, 0)
        self._managed = Ledger(prices, 0) if observing else self._paid
        self._today = Today.UNKNOWN
        self._unmanaged_rent = 0.0
        # From earlier runs, and for today's cache also from before its source last changed.
        self._earlier = {"paid": Bill(), "managed": Bill()}
        self._earlier_baselines = {"today": 0.0, "best": 0.0}

    def resize(self, paid_bytes: int, planned_bytes: int) -> None:
        """Of one instance. Call `accrue` first."""
        self._managed.instance_bytes = planned_bytes
        self._paid.instance_bytes = paid_bytes

    def reprice(
        self, prices: Prices, classes: Sequence[KeyClass], today: Today, today_bytes: int
    ) -> None:
        before = self._costs()["today"][1]
        self.shadow.reprice(prices, classes, today_bytes, self._paid.elapsed_s)
        for ledger in {self._paid, self._managed}:
            ledger.reprice(prices)
        self._prices, self._today = prices, today
        self._earlier_baselines["today"] += before - self._costs()["today"][1]

    @property
    def paid(self) -> Bill:
        return self._earlier["paid"].plus(self._paid)

    @property
    def paid_earlier(self) -> Bill:
        """Before the last restart."""
        return self._earlier["paid"]

    @property
    def managed(self) -> Bill:
        """What the cache costs under ebbcache. When it only observes, this is an estimate."""
        return self._earlier["managed"].plus(self._managed)

    def accrue(self, now_s: float, running: int, planned: int) -> None:
        factor, unmanaged_bytes = self._meter.size_factor, self._meter.unmanaged_bytes
        before_s = self._paid.elapsed_s
        # The cache's totals already hold its guess at the pinned keys.
        unguessed_bytes = unmanaged_bytes - self._cache.pinned_bytes * factor
        sizes = factor, unguessed_bytes, self.least_billed_bytes
        self._paid.accrue(now_s, running, self._cache, *sizes)
        if self._observing:
            self._managed.accrue(now_s, planned, _Virtual(self._cache), *sizes)
        span_s = self._paid.elapsed_s - before_s
        least_bytes = max(unmanaged_bytes, self.least_billed_bytes)
        self._unmanaged_rent += least_bytes * span_s * self._prices.per_byte_second

    def _costs(self) -> dict[str, tuple[int, float]]:
        """The size and the cost of each baseline. One that is not known costs what was paid."""
        shadow, earlier = self.shadow.costs(self._paid.elapsed_s), self._earlier_baselines
        today_cost = {
            Today.UNKNOWN: self.paid.total_cost,
            Today.SHADOW: earlier["today"] + shadow.today_cost,
            Today.PAID: earlier["today"] + self._paid.total_cost - self._paid.ghost_cost,
        }[self._today]
        # No cache does without the keys that may not be evicted, which the shadow may never meet.
        best_bytes = max(shadow.best_bytes, round(self._meter.unmanaged_bytes))
        best_cost = earlier["best"] + max(shadow.best_cost, self._unmanaged_rent)
        return {"today": (shadow.today_bytes, today_cost), "best": (best_bytes, best_cost)}

    def baselines(self) -> dict[str, dict[str, float | None]]:
        """The estimated size, cost and saving for each fixed-size LRU cache, or None for each."""
        shown: dict[str, dict[str, float | None]] = {}
        for name, (size_bytes, cost) in self._costs().items():
            shown[name] = {
                "bytes": size_bytes,
                "cost": cost,
                "saving": cost - self.managed.total_cost,
            }
            if self.withheld or (name == "today" and self._today is Today.UNKNOWN):
                shown[name] = dict.fromkeys(shown[name])
        return shown

    def baseline_costs(self) -> dict[str, float]:
        """While estimates are withheld, this run adds nothing to what earlier ones saved."""
        if self.withheld:
            earlier = self._earlier_baselines
            return {name: cost + self._paid.total_cost for name, cost in earlier.items()}
        return {name: cost for name, (_, cost) in self._costs().items()}

    def to_json(self) -> dict[str, Any]:
        managed = self._earlier["managed"].plus(self._paid) if self.withheld else self.managed
        bills = {"paid": asdict(self.paid), "managed": asdict(managed)}
        return bills | {"baselines": self.baseline_costs()}

    def restore(self, saved: dict[str, Any]) -> None:
        self._earlier, self._earlier_baselines = (
            {name: Bill(**saved[name]) for name in self._earlier},
            {name: float(saved["baselines"][name]) for name in self._earlier_baselines},
        )
        if not self._observing:
            # What an earlier run only imagined was never saved.
            self._earlier["managed"] = self._earlier["paid"]
