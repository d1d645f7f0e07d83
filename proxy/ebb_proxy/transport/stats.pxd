cimport cython

@cython.final
cdef class Stats:
    cdef public long long requests
    cdef public long long own_lookups
    cdef public long long errors
    cdef public long long connections
    cdef public long long refused_connections
    cdef public long long refused_writes
    cdef public long long moved_keys
    cdef public long long moved_bytes
    cdef public long long borrows, borrowed_keys
    cdef readonly double latency_sum_s
    cdef long long _latency_counts[20]

    cpdef void observe_latency(self, double latency_s) noexcept

cpdef double monotonic_s() noexcept
