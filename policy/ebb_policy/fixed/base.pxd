from libc.stdint cimport uint32_t, uint64_t

from ebb_policy.batch cimport Access
from ebb_policy.costs.cache_model cimport CacheModel
from ebb_policy.tables.heap cimport Heap
from ebb_policy.tables.key_table cimport Entry, KeyTable

cdef class FixedCache(CacheModel):
    cdef KeyTable table
    cdef Heap _timers
    cdef double now_s
    cdef uint64_t rows  # the accesses before the one in hand
    cdef bint newcomer_competes  # a new key is stored first, and so may be its own victim
    cdef public bint resize_on_hit
    cdef readonly uint64_t capacity_bytes
    cdef readonly uint64_t stored_bytes
    cdef readonly uint64_t hits
    cdef readonly uint64_t misses
    cdef readonly uint64_t evictions
    cdef readonly double miss_cost
    cdef readonly uint64_t write_hits
    cdef readonly double write_cost
    cdef readonly double byte_seconds

    cdef bint admits(self, const Access* access, uint64_t size_bytes, double miss_cost) except -1
    cdef int on_insert(self, uint32_t index, double miss_cost) except -1
    cdef int on_use(self, uint32_t index, double miss_cost) except -1
    cdef int on_remove(self, uint32_t index) except -1
    cdef uint32_t victim(self) except 0

    cdef int apply_until(self, const Access* access, const char* key, double deadline_s) except -1
    cpdef int advance(self, double now_s) except -1
    cdef void count_write_hit(self, const Access* access, const char* key) noexcept
    cdef int _set_timer(self, uint32_t index, double deadline_s) except -1
    cdef int _make_room(self, uint64_t size_bytes) except -1
    cdef int _remove(self, uint32_t index) except -1

cdef class RankedCache(FixedCache):
    cdef Heap ranks
    cdef double evicted_rank

    cdef double rank(self, const Entry* entry, double miss_cost) except? -1
