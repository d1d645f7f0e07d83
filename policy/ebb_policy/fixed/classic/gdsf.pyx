"""GreedyDual-Size, with a key's worth multiplied by its uses since it was stored.

From Cherkasova, "Improving WWW Proxies Performance with Greedy-Dual-Size-Frequency Caching
Policy". A new key competes with the stored ones. Keys evicted before it loses stay evicted,
as in libCacheSim.
"""

from ebb_policy.fixed.ranked cimport RankedCache
from ebb_policy.tables.key_table cimport Entry


cdef class Gdsf(RankedCache):
    def __cinit__(self):
        self.newcomer_competes = True

    cdef double rank(self, const Entry* entry, double miss_cost) except? -1:
        return self.evicted_rank + entry.mark * miss_cost / (entry.size_bytes or 1)
