"""Joins a miss and its fill into one read: had the key been cached, nobody would have written it.

A write soon after a read may also be an update, as of a login session. Where the server does not
say which reads missed, its count of misses says how many did, and we take the longest unused keys.
"""

from collections import deque
from collections.abc import Iterator

from ebb_replay.capture.tap import Batch, Request
from ebb_replay.traces.files.capture import Kind

FILL_WITHIN_S = 5.0
MAX_HELD_REQUESTS = 500_000
REMEMBERED_KEYS = 2**19


class FillJoiner:
    def __init__(self) -> None:
        self._held: deque[Batch] = deque()
        self._last_read: dict[tuple[int, bytes], Request] = {}
        self._write_after: dict[Request, Request] = {}
        self._joined: set[Request] = set()
        self._unexplained_misses = 0
        self._used_s: dict[int, float] = {}
        self._used_before_s: dict[int, float] = {}
        self._now_s = 0.0

    def add(self, batch: Batch, listened_s: float) -> Iterator[list[Request]]:
        """Yields the requests that no later one can change."""
        for each in batch.requests:
            if each.kind < Kind.WRITE:
                self._last_read[each.db, each.key] = each
            elif (
                read := self._last_read.pop((each.db, each.key), None)
            ) and each.kind == Kind.WRITE:
                self._write_after[read] = each
        self._held.append(batch)
        # The server's count runs a little ahead of the requests, or behind them.
        self._unexplained_misses += batch.misses
        # An idle server tells no time, and its empty batches must not pile up.
        self._now_s = batch.requests[-1].at_s if batch.requests else self._now_s + listened_s
        while self._held and self._is_due():
            yield self._release()

    def _is_due(self) -> bool:
        if sum(len(each.requests) for each in self._held) > MAX_HELD_REQUESTS:
            return True
        oldest = self._held[0].requests
        return not oldest or oldest[-1].at_s < self._now_s - FILL_WITHIN_S

    def rest(self) -> Iterator[list[Request]]:
        while self._held:
            yield self._release()

    def _release(self) -> list[Request]:
        requests, doubtful = self._held.popleft().requests, []
        if len(self._used_s) > REMEMBERED_KEYS:
            self._used_before_s, self._used_s = self._used_s, {}
        for each in requests:
            name = hash((each.db, each.key))
            if self._last_read.get((each.db, each.key)) is each:
                del self._last_read[each.db, each.key]
            self._unexplained_misses -= bool(each.missed)
            if write := self._write_after.pop(each, None):
                if each.missed:
                    self._join(each, write)
                elif each.missed is None:
                    used_s = self._used_s.get(name) or self._used_before_s.get(name, 0)
                    doubtful.append((used_s, each, write))
            self._used_s[name] = each.at_s
        later = [each.misses for each in self._held]
        misses = self._unexplained_misses - sum(later[1:])
        fills = sorted(doubtful, key=lambda each: each[0])[: max(misses, 0)]
        for _, read, write in fills:
            self._join(read, write)
        # Misses that were never filled must not pile up, or updates would pass for fills.
        self._unexplained_misses = min(
            self._unexplained_misses - len(fills), sum(later) + len(fills)
        )
        kept = [each for each in requests if each not in self._joined]
        self._joined.difference_update(requests)
        return kept

    def _join(self, read: Request, write: Request) -> None:
        read.kind, read.size_bytes, read.ttl_s = Kind.READ, write.size_bytes, write.ttl_s
        self._joined.add(write)
