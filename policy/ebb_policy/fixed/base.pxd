from libc.stdint cimport uint32_t, uint64_t

from ebb_policy.batch cimport Access
from ebb_policy.key_table cimport KeyTable
from ebb_policy.pricing cimport Tariff

cdef class FixedCache:
    cdef KeyTable table
    cdef Tariff _tariff
    cdef uint64_t _key_overhead_bytes
    cdef bint _count_key_bytes
    cdef readonly uint64_t capacity_bytes
    cdef readonly uint64_t stored_bytes
    cdef readonly uint64_t hits
    cdef readonly uint64_t misses
    cdef readonly uint64_t evictions
    cdef readonly double miss_cost

    cdef int on_insert(self, uint32_t index, double miss_cost) except -1
    cdef int on_use(self, uint32_t index, double miss_cost) except -1
    cdef int on_remove(self, uint32_t index) except -1
    cdef uint32_t victim(self) except 0

    cdef int _apply(self, const Access* access, const char* key) except -1
    cdef int _make_room(self, uint64_t size_bytes) except -1
    cdef int _remove(self, uint32_t index) except -1
