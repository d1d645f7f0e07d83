"""Evict the key whose miss costs least per byte, and age the rest by what was evicted.

GreedyDual-Size, from Cao and Irani, "Cost-Aware WWW Proxy Caching Algorithms". The cost is the
price of the key's miss.
"""

from ebb_policy.fixed.ranked cimport RankedCache
from ebb_policy.tables.key_table cimport Entry


cdef class Gds(RankedCache):
    cdef double rank(self, const Entry* entry, double miss_cost) except? -1:
        return self.evicted_rank + miss_cost / (entry.size_bytes or 1)
