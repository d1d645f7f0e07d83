from libc.stdint cimport uint32_t, uint64_t

cdef class Stamps:
    cdef readonly uint64_t last
    cdef uint64_t _proxy

    cpdef uint64_t next(self) noexcept

cdef class Result:
    cdef public int status
    cdef public int marks
    cdef public uint32_t flags
    cdef public uint64_t cas
    cdef public bytes value
    cdef public Py_ssize_t size_bytes
    cdef public long long ttl_before_s
    cdef public long long ttl_s
    cdef public long long idle_s

cpdef Result make_result(int status, uint64_t cas=*)
cpdef uint64_t short_token(uint64_t stamp) noexcept
cpdef bytes pack(uint32_t flags, uint64_t stamp, bytes value, bint shortened=*)
cpdef bint is_live(bytes reply, uint64_t flushed_before) except -1
cpdef Result unpack(bytes reply)
cpdef bytes value_block(bytes key, bytes reply, bint with_cas, bytes ending)
