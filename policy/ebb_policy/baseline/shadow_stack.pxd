from libc.stdint cimport uint32_t, uint64_t

from ebb_policy.tables.key_table cimport KeyTable

cdef class SampledStack:
    cdef KeyTable table
    cdef readonly double key_rate
    cdef readonly double byte_rate
    cdef double total_bytes
    cdef double _max_bytes
    cdef uint32_t _max_keys
    cdef uint32_t _places
    cdef uint32_t _top
    cdef uint32_t* _log
    cdef double* _sums

    cdef double depth_bytes(self, uint32_t index) noexcept
    cdef void push(self, uint32_t index) noexcept
    cdef void lift(self, uint32_t index) noexcept
    cdef void remove(self, uint32_t index) noexcept
    cdef void flush(self, int db) noexcept
    cdef void make_room(self, double now_s) noexcept
    cdef void _add(self, uint32_t place, double size_bytes) noexcept
    cdef void _discard(self, uint32_t place) noexcept
    cdef void _thin(self) noexcept
    cdef void _pack(self) noexcept

cdef inline double draw_of(uint64_t key_hash) noexcept:
    """A key's own number in [0, 1), from bits that the table's buckets do not use."""
    return (key_hash >> 32) * (1.0 / 4294967296.0)

cdef inline double chance_of(SampledStack stack, uint64_t size_bytes) noexcept:
    return min(1.0, max(stack.key_rate, stack.byte_rate * size_bytes))
