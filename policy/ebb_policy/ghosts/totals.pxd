from libc.stdint cimport int64_t, uint8_t

from ebb_policy.ghosts.eviction_order cimport SHARDS
from ebb_policy.ghosts.record cimport Ghost
from ebb_policy.pricing cimport MAX_CLASSES, Tariff
from ebb_policy.slots cimport SLOTS

cdef struct ClassSums:
    int64_t hits
    int64_t misses
    double miss_cost
    int64_t stored_bytes
    double stored_byte_seconds
    double summed_to_s

cdef class Totals:
    cdef readonly int64_t virtual_bytes, stored_bytes, stored_keys, pinned_bytes, ghost_bytes
    cdef readonly double virtual_byte_seconds, stored_byte_seconds, ghost_byte_seconds
    cdef readonly int64_t hits, misses, virtual_hits, virtual_misses, evictions, untracked
    cdef readonly double miss_cost, virtual_miss_cost, mean_ttl_s, mean_lambda
    cdef Tariff _tariff
    cdef double _elapsed_s
    cdef int _ttls_seen
    cdef ClassSums _classes[MAX_CLASSES]
    cdef int64_t _slot_bytes[SLOTS]
    cdef int64_t _shard_bytes[SHARDS]
    cdef uint8_t _owners[SLOTS]

    cdef void _pass_time(self, double elapsed_s) noexcept
    cdef void _count_key(self, Ghost* ghost, int64_t taken_bytes, int sign) noexcept
    cdef void _count_read(self, int key_class, bint hit, bint virtual_hit) noexcept
    cdef void _charge(self, int key_class, double cost, bint real, bint virtual) noexcept
    cdef void _count_ttl(self, double ttl_s, double breakeven_s) noexcept
