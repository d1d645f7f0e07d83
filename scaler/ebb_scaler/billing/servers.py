"""What a user's own servers are paid for, and whether others use them behind the proxy's back."""

import logging
import time
from collections.abc import Mapping

from ebb_scaler.context import Context
from ebb_scaler.eviction.memory_meter import Reading

log = logging.getLogger(__name__)

# Reads that pass the proxy by spoil every estimate once they are this many, and this share of all.
MANY_READS = 100
SPOILING_SHARE = 0.05
# One key of an MGET.
_SHORTEST_READ_BYTES = 10
# What exporters, Sentinels and replicas may send to a server: at once, and in each second.
_MONITORS_BYTES = 4000
_MONITORS_BYTES_PER_S = 500


class Servers:
    def __init__(self, context: Context, are_ours: bool) -> None:
        self.are_ours = are_ours
        self.have_no_limit = False
        """Some are billed for the most that they have held."""
        self._context = context
        self._size_by_shard: dict[int, int] = {}
        self._last: dict[int, Reading] = {}
        self._lookups = self._received_bytes = 0
        self._started_s = time.monotonic()

    @property
    def given_bytes(self) -> int:
        """Our default size says nothing of a user's server, so for that it is 0."""
        pool = self._context.setup.pool
        return pool.instance_memory * (self.are_ours or "instance_memory" in pool.model_fields_set)

    @property
    def mean_bytes(self) -> int:
        """0 while it is not known."""
        sizes = self._size_by_shard.values()
        return sum(sizes) // len(sizes) if sizes else self.given_bytes

    def follow(self, readings: Mapping[int, Reading]) -> None:
        if self.are_ours:
            return
        for shard, reading in readings.items():
            last = self._last.get(shard, reading)
            self._lookups += max(reading.lookups - last.lookups, 0)
            self._received_bytes += max(reading.received_bytes - last.received_bytes, 0)
        self._last = dict(readings)
        self._size_by_shard = {shard: self._size_of(shard) for shard in readings}
        unlimited = not self.given_bytes and not all(each.max_bytes for each in readings.values())
        if unlimited and not self.have_no_limit:
            log.warning(
                "A server has no maxmemory, so it can grow without limit. "
                "To evict down to a size, set pool.instance_memory"
            )
        self.have_no_limit = unlimited

    def _size_of(self, shard: int) -> int:
        reading = self._last[shard]
        # While we only observe, the size that was given is that of the pool which we imagine.
        if reading.max_bytes and (self._context.observing or not self.given_bytes):
            return reading.max_bytes
        if self.given_bytes:
            return (
                self.given_bytes if reading.max_bytes else max(self.given_bytes, reading.used_bytes)
            )
        return max(reading.used_bytes, self._size_by_shard.get(shard, 0))

    @property
    def bypassing_share(self) -> float:
        """Of the servers' reads, those that did not come through a proxy. 0 if they are few.

        Scripts look keys up too, and monitors send bytes. A client does both.
        """
        cache = self._context.cache
        monitors_bytes = _MONITORS_BYTES + _MONITORS_BYTES_PER_S * (
            time.monotonic() - self._started_s
        )
        ours_bytes = self._context.path.sent_bytes + monitors_bytes * len(self._last)
        lookups = self._lookups - self._context.path.own_lookups
        reads = min(
            lookups - max(cache.hits + cache.misses, self._context.requests),
            (self._received_bytes - ours_bytes) / _SHORTEST_READ_BYTES,
        )
        return reads / lookups if reads > max(MANY_READS, SPOILING_SHARE * lookups) else 0
