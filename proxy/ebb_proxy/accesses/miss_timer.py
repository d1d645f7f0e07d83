"""Times the wait from a miss to the application's fill, in real time whatever the policy clock."""

import time
from collections import OrderedDict
from collections.abc import Sequence

from ebb_policy.batch import Op
from ebb_policy.settings import KeyClass, Prices

# Beyond this many misses without a fill, the oldest goes unmeasured.
MAX_OPEN_MISSES = 65_536


class MissTimer:
    def __init__(self, cap_s: float) -> None:
        self.cap_s = cap_s
        # By hash, so that a long key takes no more room than a short one.
        self._missed_at_s: OrderedDict[int, float] = OrderedDict()

    def follow(self, op: int, db: int, key: bytes) -> float:
        """Told of each miss, write and delete. Returns the wait that a write ends, or 0."""
        key_hash, now_s = hash((db, key)), time.monotonic()
        since_s = self._missed_at_s.pop(key_hash, None)
        if op == Op.MISS:
            # In a stampede the first to miss is the likeliest to fill, unless it has given up.
            recent = since_s is not None and now_s - since_s < self.cap_s
            self._missed_at_s[key_hash] = since_s if since_s and recent else now_s
            if len(self._missed_at_s) > MAX_OPEN_MISSES:
                self._missed_at_s.popitem(last=False)
        elif op == Op.WRITE and since_s is not None:
            return min(now_s - since_s, self.cap_s)
        return 0


def miss_timer_for(prices: Prices, classes: Sequence[KeyClass]) -> MissTimer | None:
    priced = prices.miss_per_second or any(each.miss_per_second for each in classes)
    return MissTimer(prices.max_miss_time) if priced else None
