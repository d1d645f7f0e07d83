"""Evict the key that was used least recently.

This is exact LRU, which Redis approximates by sampling. O(1) per request.
"""

from libc.stdint cimport uint32_t

from ebb_policy.fixed.base cimport FixedCache
from ebb_policy.tables.queue cimport Queue, join, leave


cdef class Lru(FixedCache):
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
