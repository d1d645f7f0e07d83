cimport cython
from libc.stdint cimport int64_t, uint32_t, uint64_t

from ebb_policy.batch cimport Access
from ebb_policy.tables.key_table cimport KeyTable
from ebb_policy.costs.pricing cimport MAX_CLASSES, Tariff

@cython.final
cdef class MissTimes:
    cdef int64_t memory_bytes  # 0 until the first measurement
    cdef KeyTable _keys
    cdef uint32_t _hand
    cdef double _class_means_s[MAX_CLASSES]
    cdef uint32_t _class_counts[MAX_CLASSES]

    cdef double observe(
        self, Tariff tariff, int key_class, const Access* access, int64_t max_keys
    ) except -1
    cdef double cost_of(self, Tariff tariff, int key_class, uint64_t key_hash) noexcept
