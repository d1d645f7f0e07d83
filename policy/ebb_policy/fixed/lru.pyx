"""Evict the key that was used least recently.

Keys form a ring through entry 0, whose `older` is the newest key and whose `newer` is the oldest.
This is exact LRU, which Redis approximates by sampling. O(1) per request.
"""

from libc.stdint cimport uint32_t

from ebb_policy.fixed.base cimport FixedCache
from ebb_policy.key_table cimport Entry


cdef inline void link_as_newest(Entry* entries, uint32_t index) noexcept:
    entries[index].newer = 0
    entries[index].older = entries[0].older
    entries[entries[0].older].newer = index
    entries[0].older = index


cdef inline void unlink(Entry* entries, uint32_t index) noexcept:
    entries[entries[index].older].newer = entries[index].newer
    entries[entries[index].newer].older = entries[index].older


cdef class Lru(FixedCache):
    cdef int on_insert(self, uint32_t index, double miss_cost) except -1:
        link_as_newest(self.table.entries, index)
        return 0

    cdef int on_use(self, uint32_t index, double miss_cost) except -1:
        unlink(self.table.entries, index)
        link_as_newest(self.table.entries, index)
        return 0

    cdef int on_remove(self, uint32_t index) except -1:
        unlink(self.table.entries, index)
        return 0

    cdef uint32_t victim(self) except 0:
        return self.table.entries[0].newer
