from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

# batch.pyi says what each operation means.
cpdef enum Op:
    READ
    HIT
    MISS
    WRITE
    PIN
    GROW
    TOUCH
    EXPIRE
    DELETE
    FLUSH
    FLUSH_ALL
    WAITED
    UNSTORED
    DROP

cdef struct Access:
    double at_s
    uint64_t key_hash
    uint64_t size_bytes
    uint32_t key_offset
    uint32_t key_length
    float ttl_s
    uint16_t slot
    uint16_t db
    uint8_t op

cdef uint64_t hash_key(
    const char* key, Py_ssize_t length, uint16_t db, uint64_t seed
) noexcept nogil

cdef class AccessBatch:
    cdef Access* accesses
    cdef char* keys
    cdef readonly Py_ssize_t count
    cdef readonly Py_ssize_t key_bytes
    cdef readonly uint64_t seed
    cdef Py_ssize_t _capacity
    cdef Py_ssize_t _key_capacity

    cdef int push(
        self, double at_s, uint8_t op, uint16_t db, const char* key, Py_ssize_t key_length,
        uint16_t slot, uint64_t size_bytes, float ttl_s,
    ) except -1
    cdef int _grow(self, Py_ssize_t key_length) except -1
    cpdef void clear(self) noexcept
