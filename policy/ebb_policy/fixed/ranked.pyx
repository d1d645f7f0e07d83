"""A cache that ranks a key at each use and evicts the lowest, least recently used first.

An entry's `mark` counts its uses since it was stored. O(log n) per request.
"""

from libc.stdint cimport uint32_t


cdef class RankedCache(FixedCache):
    def __cinit__(self):
        self.ranks = Heap()

    cdef double rank(self, const Entry* entry, double miss_cost) except? -1:
        raise NotImplementedError

    cdef int on_insert(self, uint32_t index, double miss_cost) except -1:
        return self.on_use(index, miss_cost)

    cdef int on_use(self, uint32_t index, double miss_cost) except -1:
        self.table.entries[index].mark += 1
        return self.ranks.put(index, self.rank(self.table.entries + index, miss_cost))

    cdef int on_remove(self, uint32_t index) except -1:
        self.ranks.discard(index)
        return 0

    cdef uint32_t victim(self) except 0:
        self.evicted_rank = self.ranks.nodes[1].priority
        return self.ranks.nodes[1].index
