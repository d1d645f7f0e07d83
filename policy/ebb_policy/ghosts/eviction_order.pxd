cimport cython
from libc.stdint cimport uint32_t, uint64_t

from ebb_policy.ghosts.table cimport GhostTable

cdef enum:
    SHARDS = 256
    ROWS = 36
    OVERDUE_ROW = 35

cdef struct ShardOrder:
    uint32_t heads
    uint64_t occupied[ROWS]

@cython.final
cdef class EvictionOrder:
    cdef GhostTable _table
    cdef ShardOrder* _shards[SHARDS]

    cdef int file(self, uint32_t number, int shard, uint64_t now_tick) except -1
    cdef uint32_t earliest(
        self, int shard, uint64_t now_tick, double used_by_s, bint overdue_only
    ) noexcept
    cdef uint32_t _front(self, ShardOrder* order, int row, int bucket, double used_by_s) noexcept
