"""The well-known eviction policies that take a few lines each."""

from libc.stdint cimport uint32_t

from ebb_policy.fixed.base cimport FixedCache, RankedCache
from ebb_policy.tables.key_table cimport Entry
from ebb_policy.tables.queue cimport Queue, join, leave


cdef class Lru(FixedCache):
    """Evict the key that was used least recently.

    This is exact LRU, which Redis approximates by sampling. O(1) per request.
    """

    cdef Queue _queue

    cdef int on_insert(self, uint32_t index, double miss_cost) except -1:
        join(&self._queue, self.table.entries, index)
        return 0

    cdef int on_use(self, uint32_t index, double miss_cost) except -1:
        leave(&self._queue, self.table.entries, index)
        join(&self._queue, self.table.entries, index)
        return 0

    cdef int on_remove(self, uint32_t index) except -1:
        leave(&self._queue, self.table.entries, index)
        return 0

    cdef uint32_t victim(self) except 0:
        return self._queue.oldest


cdef class Lfu(RankedCache):
    """Evict the key with the fewest uses since it was stored.

    Counts are exact and never decay, where Redis's LFU estimates and ages them.
    """

    cdef double rank(self, const Entry* entry, double miss_cost) except? -1:
        return entry.mark


cdef class Gds(RankedCache):
    """Evict the key whose miss costs least per byte, and age the rest by what was evicted.

    GreedyDual-Size, from Cao and Irani, "Cost-Aware WWW Proxy Caching Algorithms". The cost is the
    price of the key's miss.
    """

    cdef double rank(self, const Entry* entry, double miss_cost) except? -1:
        return self.evicted_rank + miss_cost / (entry.size_bytes or 1)


cdef class Gdsf(RankedCache):
    """GreedyDual-Size, with a key's worth multiplied by its uses since it was stored.

    From Cherkasova, "Improving WWW Proxies Performance with Greedy-Dual-Size-Frequency Caching
    Policy". A new key competes with the stored ones. Keys evicted before it loses stay evicted, as
    in libCacheSim.
    """

    def __cinit__(self):
        self.newcomer_competes = True

    cdef double rank(self, const Entry* entry, double miss_cost) except? -1:
        return self.evicted_rank + entry.mark * miss_cost / (entry.size_bytes or 1)
