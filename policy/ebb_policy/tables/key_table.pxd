from libc.stdint cimport uint16_t, uint32_t, uint64_t

from ebb_policy.batch cimport Access

# The table owns `key_hash` and `chain`. The rest starts at zero and is its user's.
cdef struct Entry:
    uint64_t key_hash
    uint64_t size_bytes
    double expires_s  # by the application's TTL; zero is never
    double mark  # a priority, a time, a probability
    uint32_t chain
    uint32_t newer
    uint32_t older
    uint32_t place  # in a heap or a log
    uint16_t db

cdef class KeyTable:
    cdef Entry* entries
    cdef uint32_t* _buckets
    cdef uint32_t _capacity
    cdef uint32_t _used
    cdef uint32_t _free
    cdef readonly uint32_t count

    cdef uint32_t find(self, uint64_t key_hash) noexcept
    cdef uint32_t add(self, uint64_t key_hash) except 0
    cdef void remove(self, uint32_t index) noexcept
    cdef int _grow(self) except -1

cdef inline bint has_expired(const Entry* entry, double now_s) noexcept:
    return 0 < entry.expires_s <= now_s

cdef inline void set_ttl(Entry* entry, const Access* access) noexcept:
    if access.ttl_s >= 0:  # else KEEP_TTL
        entry.expires_s = access.at_s + access.ttl_s if access.ttl_s else 0
