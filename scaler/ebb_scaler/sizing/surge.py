"""Notices, between epochs, that the pool is far too small.

A miss on a key that was evicted before its deadline is one that more memory would have saved. When
such misses have cost clearly more than that memory for most of a minute, the pool grows at once.
A scan of new keys causes none of them, and a short burst is over before then.
"""

import math

CALM_CHECK_S = 20.0
CHECK_S = 10.0
SUSTAINED_S = 50.0
CLEARLY_MORE = 1.5


class SurgeWatch:
    def __init__(self, now_s: float, avoidable_cost: float) -> None:
        """`avoidable_cost` is a running total: what misses cost, less what virtual misses did."""
        self.next_at_s = now_s + CALM_CHECK_S
        self._origin_s = self._last_at_s = now_s
        self._last_cost = avoidable_cost
        self._since_s: float | None = None

    def instances_worth(
        self, now_s: float, avoidable_cost: float, rent_per_s: float, lead_time_s: float
    ) -> int:
        """How many more instances the misses would pay for, once that has lasted."""
        cost_per_s = (avoidable_cost - self._last_cost) / (now_s - self._last_at_s)
        self._last_at_s, self._last_cost = now_s, avoidable_cost
        worth = math.floor(cost_per_s / (CLEARLY_MORE * rent_per_s))
        if worth < 1:
            self.next_at_s, self._since_s = self._next_multiple_s(now_s, CALM_CHECK_S), None
            return 0
        self.next_at_s = self._next_multiple_s(now_s, CHECK_S)
        if self._since_s is None:
            self._since_s = now_s
        # A burst must also outlast an instance's start, to be worth starting one for.
        return worth if now_s - self._since_s >= max(SUSTAINED_S, lead_time_s) else 0

    def _next_multiple_s(self, now_s: float, period_s: float) -> float:
        """Checks keep their phase, so that simulations of one trace stop at the same rows."""
        return self._origin_s + period_s * math.floor((now_s - self._origin_s) / period_s + 1.25)
