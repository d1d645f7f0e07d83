"""The bill, and the estimates that it is set beside."""

from ebb_policy.settings import Prices
from ebb_policy.shadow import ShadowLru
from ebb_policy.virtual_cache import VirtualCache
from ebb_scaler.gauge import Gauge
from ebb_scaler.ledger import Ledger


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


class Accounts:
    def __init__(
        self,
        prices: Prices,
        instance_bytes: int,
        cache: VirtualCache,
        shadow: ShadowLru,
        gauge: Gauge,
        observing: bool,
    ) -> None:
        self.paid = Ledger(prices, instance_bytes)
        self.managed = Ledger(prices, instance_bytes) if observing else self.paid
        """What the cache costs under ebbcache. When it only observes, this is an estimate."""
        self._cache = cache
        self._shadow = shadow
        self._gauge = gauge

    def accrue(self, now_s: float, running: int, planned: int) -> None:
        factor, unmanaged_bytes = self._gauge.size_factor, self._gauge.unmanaged_bytes
        # The cache's totals already hold its guess at the pinned keys.
        unmanaged_bytes -= self._cache.pinned_bytes * factor
        self.paid.accrue(now_s, running, self._cache, factor, unmanaged_bytes)
        if self.managed is not self.paid:
            self.managed.accrue(now_s, planned, _Virtual(self._cache), factor, unmanaged_bytes)

    def baselines(self) -> dict[str, dict[str, float]]:
        """The estimated size, cost and saving for each fixed-size LRU cache."""
        costs = self._shadow.costs(self.paid.elapsed_s)
        return {
            name: {"bytes": size_bytes, "cost": cost, "saving": cost - self.managed.total_cost}
            for name, size_bytes, cost in (
                ("today", costs.today_bytes, costs.today_cost),
                ("best", costs.best_bytes, costs.best_cost),
            )
        }
