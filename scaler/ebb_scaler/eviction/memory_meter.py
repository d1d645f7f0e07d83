"""What the instances say of their memory, and how that relates to the bytes the policy counts."""

from collections import deque
from collections.abc import Container
from dataclasses import dataclass

from ebb_policy.virtual_cache import VirtualCache
from ebb_scaler.backend.interface import Shard
from ebb_scaler.backend.replies import is_blocked, parse_info
from ebb_scaler.eviction.watermarks import SERVER_OVERHEAD_BYTES

# Rounding and fixed costs explain this much. Memory beyond it belongs to keys of other kinds.
SIZE_FACTOR_RANGE = (0.7, 1.35)
MIN_CALIBRATION_BYTES = 2 * SERVER_OVERHEAD_BYTES
MAX_PINNED_SHARE = 0.05
READINGS_KEPT = 32


@dataclass(frozen=True)
class Reading:
    used_bytes: int
    max_bytes: int
    """The server's `maxmemory`, or 0 if it has none."""
    evicted_keys: int
    """Evictions by the server's own LRU."""

    @property
    def data_bytes(self) -> int:
        return max(0, self.used_bytes - SERVER_OVERHEAD_BYTES)


class MemoryMeter:
    def __init__(self, cache: VirtualCache) -> None:
        self._cache = cache
        self._factors: deque[float] = deque(maxlen=READINGS_KEPT)
        self.readings: dict[int, Reading] = {}
        self.size_factor = 1.0
        """Bytes in a backend for each byte that the virtual cache counts."""
        self.unmanaged_bytes = 0.0
        """Backend bytes that the policy may not evict: pinned keys, and keys it never met."""

    async def read(self, shard: Shard) -> Reading:
        sections = await shard.call_many([(b"INFO", b"memory"), (b"INFO", b"stats")])
        for section in sections:
            if isinstance(section, Exception) and not is_blocked(section):
                raise section
        info = parse_info(b"".join(each for each in sections if isinstance(each, bytes)))
        if "used_memory" not in info:
            # A serverless cache may not say, and then the policy's own count has to do.
            counted_bytes = self._cache.shard_bytes(shard.instance.shard)
            info["used_memory"] = str(int(counted_bytes) + SERVER_OVERHEAD_BYTES)
        reading = self.readings[shard.instance.shard] = Reading(
            used_bytes=int(info["used_memory"]) - int(info.get("mem_not_counted_for_evict", 0)),
            max_bytes=int(info.get("maxmemory", 0)),
            evicted_keys=int(info.get("evicted_keys", 0)),
        )
        return reading

    def readings_of(self, shards: Container[int]) -> list[Reading]:
        return [reading for shard, reading in self.readings.items() if shard in shards]

    def calibrate(self, shards: Container[int]) -> None:
        """Call with a fresh reading of each of these. A cluster's spares are not among them."""
        data_bytes = sum(reading.data_bytes for reading in self.readings_of(shards))
        managed_bytes = self._cache.stored_bytes - self._cache.pinned_bytes
        # The size of a list or hash is only guessed, so a pool with many teaches nothing.
        mostly_managed = self._cache.pinned_bytes <= MAX_PINNED_SHARE * managed_bytes
        factor = self.size_factor
        if managed_bytes >= MIN_CALIBRATION_BYTES and mostly_managed:
            low, high = SIZE_FACTOR_RANGE
            factor = min(max(data_bytes / self._cache.stored_bytes, low), high)
            # Passing buffers only ever add to a reading, so the low ones are the true ones.
            self._factors.append(factor)
            self.size_factor = sorted(self._factors)[len(self._factors) // 4]
        self.unmanaged_bytes = max(0.0, data_bytes - managed_bytes * factor)
