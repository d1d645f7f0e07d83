from libc.stdint cimport uint64_t

from ebb_policy.batch cimport Access
from ebb_policy.costs.pricing cimport Tariff

cdef class CacheModel:
    cdef Tariff tariff
    cdef uint64_t _key_overhead_bytes
    cdef bint _count_key_bytes

    cdef int apply(self, const Access* access, const char* key) except -1

    cdef inline uint64_t extra_bytes(self, const Access* access) noexcept:
        # What the key takes beyond its value.
        return self._key_overhead_bytes + (access.key_length if self._count_key_bytes else 0)

    cdef inline double price(
        self, const Access* access, const char* key, uint64_t size_bytes
    ) noexcept:
        if self.tariff.class_count == 1:
            return self.tariff.cost_of(0, size_bytes)
        return self.tariff.cost_of(self.tariff.class_of(key, access.key_length), size_bytes)
