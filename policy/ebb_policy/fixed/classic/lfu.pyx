"""Evict the key with the fewest uses since it was stored.

Counts are exact and never decay, where Redis's LFU estimates and ages them.
"""

from ebb_policy.fixed.ranked cimport RankedCache
from ebb_policy.tables.key_table cimport Entry


cdef class Lfu(RankedCache):
    cdef double rank(self, const Entry* entry, double miss_cost) except? -1:
        return entry.mark
