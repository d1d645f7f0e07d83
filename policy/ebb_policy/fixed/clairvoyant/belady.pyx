"""Knowing the future, evict the key whose next read is furthest away.

From Belady, "A Study of Replacement Algorithms for a Virtual-Storage Computer". It misses least
when sizes are equal. It ignores sizes and prices, so with unequal ones it is no bound.
"""

from ebb_policy.fixed.clairvoyant.future cimport Clairvoyant
from ebb_policy.tables.key_table cimport Entry


cdef class Belady(Clairvoyant):
    cdef double rank(self, const Entry* entry, double miss_cost) except? -1:
        return -self.next_read_row(entry)
