"""Counters that the data path adds to, and that are read only when metrics are scraped."""

from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

cdef double FIRST_BOUND_S = 50e-6
cdef enum:
    BOUNDS = 19

LATENCY_BOUNDS_S = tuple([FIRST_BOUND_S * 2**power for power in range(BOUNDS)])


cdef class Stats:
    cpdef void observe_latency(self, double latency_s) noexcept:
        cdef int bucket = 0
        cdef double bound_s = FIRST_BOUND_S
        while latency_s > bound_s and bucket < BOUNDS:
            bound_s *= 2
            bucket += 1
        self._latency_counts[bucket] += 1
        self.latency_sum_s += latency_s

    def latency_counts(self):
        return list(self._latency_counts)


cpdef double monotonic_s() noexcept:
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec + now.tv_nsec * 1e-9
