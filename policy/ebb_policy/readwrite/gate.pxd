cimport cython
from libc.stdint cimport uint32_t

from ebb_policy.batch cimport Access
from ebb_policy.tables.queue cimport Queue
from ebb_policy.tables.key_table cimport KeyTable
from ebb_policy.costs.pricing cimport Tariff

cdef enum:
    OUT = 1
    HELD = 2  # we left it in the cache, so if it is not there it was evicted
    AWAITED = 4  # missed, and not yet filled
    SPARED = 8  # it has been a lock, a counter or another type

@cython.final
cdef class Gate:
    cdef KeyTable _table
    cdef Queue _recent
    cdef Tariff _tariff
    cdef list _machines
    cdef list _stateless
    cdef uint32_t _max_keys
    cdef readonly bint active

    cdef int class_of(self, const Access* access, const char* key) except -2
    cdef bint read(self, const Access* access, int key_class, bint cached) except -1
    cdef bint write(self, const Access* access, int key_class, bint cached) except -1
    cdef uint32_t flags(self, const Access* access) noexcept
    cdef void change_flags(self, const Access* access, uint32_t on, uint32_t off) noexcept
    cdef int spare(self, const Access* access) except -1
    cdef uint32_t _recall(self, const Access* access, int key_class, bint cached) except? 0
    cdef uint32_t _add(self, const Access* access) except 0
    cdef void _forget(self, uint32_t index) noexcept
