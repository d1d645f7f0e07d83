"""A pipelined application that reads a key and, on a miss, stores it.

A pipeline holds the fills owed from the one before and then new reads. It ends before a key would
appear in it twice, so a read always follows the fill of that key's earlier miss. What can still
differ from a client that waits for each reply: a read may hit a key that a fill owed from its own
pipeline would have evicted. That fill is one of at most PIPELINE_BYTES.

A server counts TTLs in real time, and a replay may run much faster. So besides sending each TTL,
the client deletes a key once its TTL has passed in the trace's time.
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple, Protocol

# Replies and requests in flight count against a server's memory, which may be only 8 MB.
PIPELINE_BYTES = 2**17
PIPELINE_KEYS = 256


class Change(NamedTuple):
    key: bytes
    size_bytes: int | None
    """None deletes the key."""
    ttl_s: float = 0


class Connection(Protocol):
    """One cache protocol."""

    def exchange(self, changes: Sequence[Change], keys: Sequence[bytes]) -> list[bool]:
        """In one pipeline, make the changes in order, then say which of `keys` are cached."""


class CacheAside:
    def __init__(self, connection: Connection, ttl_stretch: float = 1) -> None:
        """`ttl_stretch` lengthens the TTLs sent, for a replay that is slower than its trace."""
        self.hits = self.misses = self.missed_bytes = self.writes = self.deletes = 0
        self.now_s = 0.0
        self._connection = connection
        self._ttl_stretch = ttl_stretch
        self._reads: dict[bytes, tuple[int, float, float]] = {}
        self._changes: list[Change] = []
        self._queued = self._queued_bytes = 0
        self._deadlines_s: dict[bytes, float] = {}
        self._due: list[tuple[float, bytes]] = []

    def request(self, key: bytes, size_bytes: int, ttl_s: float = 0) -> None:
        self._make_room(key, size_bytes)
        self._reads[key] = (size_bytes, ttl_s, self.now_s)

    def write(self, key: bytes, size_bytes: int, ttl_s: float = 0) -> None:
        self._make_room(key, size_bytes)
        self._change(key, size_bytes, ttl_s, self.now_s)
        self.writes += 1

    def delete(self, key: bytes) -> None:
        self._make_room(key, 0)
        self._change(key, None, 0, self.now_s)
        self.deletes += 1

    def drain(self) -> None:
        """Finish every request made so far, its fill included."""
        while self._reads or self._changes:
            self._exchange()

    def _make_room(self, key: bytes, size_bytes: int) -> None:
        wire_bytes = len(key) + size_bytes
        if self._queued and (
            key in self._reads
            or self._queued_bytes + wire_bytes > PIPELINE_BYTES
            or self._queued >= PIPELINE_KEYS
        ):
            self._exchange()
        while self._due and self._due[0][0] <= self.now_s:
            if self._due[0][1] in self._reads or self._queued >= PIPELINE_KEYS:
                self._exchange()
                continue
            deadline_s, expired = heapq.heappop(self._due)
            if self._deadlines_s.get(expired) == deadline_s:
                self._change(expired, None, 0, deadline_s)
                self._queued += 1
        self._queued += 1
        self._queued_bytes += wire_bytes

    def _change(self, key: bytes, size_bytes: int | None, ttl_s: float, at_s: float) -> None:
        self._changes.append(Change(key, size_bytes, ttl_s * self._ttl_stretch))
        if ttl_s <= 0:
            self._deadlines_s.pop(key, None)
            return
        self._deadlines_s[key] = at_s + ttl_s
        heapq.heappush(self._due, (at_s + ttl_s, key))
        # Rewrites leave old deadlines behind. This keeps the heap to twice the keys with a TTL.
        if len(self._due) > 2 * len(self._deadlines_s) + PIPELINE_KEYS:
            self._due = sorted((due_s, each) for each, due_s in self._deadlines_s.items())

    def _exchange(self) -> None:
        found = self._connection.exchange(self._changes, list(self._reads))
        reads, self._reads, self._changes = self._reads, {}, []
        self._queued = self._queued_bytes = 0
        for (key, (size_bytes, ttl_s, at_s)), hit in zip(reads.items(), found, strict=True):
            if hit:
                self.hits += 1
            else:
                self.misses += 1
                self.missed_bytes += size_bytes
                self._change(key, size_bytes, ttl_s, at_s)
