"""Every time that keys which may not have been cache entries were lost."""

import logging
import math
import time
from collections import Counter
from enum import StrEnum
from typing import Any

log = logging.getLogger(__name__)

LOG_EVERY_S = 5.0


class Cause(StrEnum):
    POOL_FULL = "pool_full"
    """ebbcache evicted them, as the last step before it refuses writes."""
    SERVER_EVICTED = "server_evicted"
    INSTANCE_LOST = "instance_lost"
    """An instance died, restarted or was given up. How many keys went is not known."""
    DISCARDED = "discarded"
    """They could have been stale."""


class Losses:
    def __init__(self) -> None:
        self.unsorted_evictions = 0
        """Keys that servers evicted while we only watched. Any of them may have been a loss."""
        self._events: Counter[Cause] = Counter()
        self._keys: Counter[Cause] = Counter()
        self._last: dict[Cause, tuple[float, str]] = {}
        self._unlogged: Counter[Cause] = Counter()
        self._logged_at_s: dict[Cause, float] = {}

    def record(self, cause: Cause, message: str, keys: int = 0) -> None:
        """`message` names no key, since a key's name can be a secret."""
        self._events[cause] += 1
        self._keys[cause] += keys
        self._last[cause] = time.time(), message
        if cause in (Cause.POOL_FULL, Cause.SERVER_EVICTED):
            # These can go on for hours, many times a second.
            self._unlogged[cause] += keys
            self.log_due()
        else:
            log.warning("%s", message, extra={"facts": {"event": "loss", "cause": cause}})

    def keys(self, cause: Cause) -> int:
        return self._keys[cause]

    def log_due(self, every_s: float = LOG_EVERY_S) -> None:
        now_s = time.monotonic()
        for cause in list(self._unlogged):
            if now_s - self._logged_at_s.get(cause, -math.inf) >= every_s:
                self._logged_at_s[cause] = now_s
                keys = self._unlogged.pop(cause)
                facts = {"event": "loss", "cause": cause, "keys": keys}
                lost = "1 key" if keys == 1 else f"{keys} keys"
                log.warning("Lost %s. %s", lost, self._last[cause][1], extra={"facts": facts})

    def describe(self) -> dict[str, Any]:
        described: dict[str, dict[str, Any]] = {}
        for cause in Cause:
            described[cause] = each = {"events": self._events[cause]}
            if cause is not Cause.INSTANCE_LOST:
                each["keys"] = self._keys[cause]
            if cause in self._last:
                at_s, message = self._last[cause]
                described[cause] |= {"last_age_s": time.time() - at_s, "last": message}
        return {"losses": described, "unsorted_evictions": self.unsorted_evictions}
