from ebb_policy.fixed.base cimport FixedCache
from ebb_policy.tables.heap cimport Heap
from ebb_policy.tables.key_table cimport Entry

cdef class RankedCache(FixedCache):
    cdef Heap ranks
    cdef double evicted_rank

    cdef double rank(self, const Entry* entry, double miss_cost) except? -1
