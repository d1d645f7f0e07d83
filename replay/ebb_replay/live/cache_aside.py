"""A pipelined application that reads a key and, on a miss, stores it.

A pipeline holds the fills owed from the one before and then new reads. It ends before a key would
appear in it twice, so a read always follows the fill of that key's earlier miss. What can still
differ from a client that waits for each reply: a read may hit a key that a fill owed from its own
pipeline would have evicted. That fill is one of at most PIPELINE_BYTES.
"""

from collections.abc import Sequence
from typing import Protocol

# Replies and requests in flight count against a server's memory, which may be only 8 MB.
PIPELINE_BYTES = 2**17
PIPELINE_KEYS = 256


class Connection(Protocol):
    """One cache protocol."""

    def exchange(self, fills: Sequence[tuple[bytes, int]], keys: Sequence[bytes]) -> list[bool]:
        """In one pipeline, store a value of each size, then say which of `keys` are cached."""


class CacheAside:
    def __init__(self, connection: Connection) -> None:
        self.hits = self.misses = self.missed_bytes = 0
        self._connection = connection
        self._reads: dict[bytes, int] = {}
        self._read_bytes = 0
        self._fills: list[tuple[bytes, int]] = []

    def request(self, key: bytes, size_bytes: int) -> None:
        wire_bytes = len(key) + size_bytes
        if self._reads and (
            key in self._reads
            or self._read_bytes + wire_bytes > PIPELINE_BYTES
            or len(self._reads) == PIPELINE_KEYS
        ):
            self._exchange()
        self._reads[key] = size_bytes
        self._read_bytes += wire_bytes

    def drain(self) -> None:
        """Finish every request made so far, its fill included."""
        while self._reads or self._fills:
            self._exchange()

    def _exchange(self) -> None:
        found = self._connection.exchange(self._fills, list(self._reads))
        self._fills = [
            read for read, hit in zip(self._reads.items(), found, strict=True) if not hit
        ]
        self.hits += len(found) - len(self._fills)
        self.misses += len(self._fills)
        self.missed_bytes += sum(size_bytes for _, size_bytes in self._fills)
        self._reads = {}
        self._read_bytes = 0
