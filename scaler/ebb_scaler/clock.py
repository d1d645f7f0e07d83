"""Policy time: seconds since an origin. It never runs backwards."""

import time
from abc import ABC, abstractmethod


class Clock(ABC):
    origin_unix_s: float | None

    @abstractmethod
    def now_s(self) -> float: ...

    def unix_s(self, policy_s: float) -> float:
        return (self.origin_unix_s or 0.0) + policy_s


class WallClock(Clock):
    def __init__(self) -> None:
        self.origin_unix_s = time.time()
        self._origin_monotonic_s = time.monotonic()

    def now_s(self) -> float:
        return time.monotonic() - self._origin_monotonic_s


class ReplayClock(Clock):
    """Stands still until it is moved. What happens before the first move happens at the origin."""

    def __init__(self) -> None:
        self.origin_unix_s = None
        self._now_s = 0.0

    def now_s(self) -> float:
        return self._now_s

    def policy_s(self, unix_s: float) -> float:
        if self.origin_unix_s is None:
            self.origin_unix_s = unix_s - self._now_s
        return unix_s - self.origin_unix_s

    def move_to(self, policy_s: float) -> None:
        self._now_s = max(self._now_s, policy_s)
