from ebb_policy.batch cimport AccessBatch
from ebb_proxy.resp.frame cimport Frame

cdef Py_ssize_t MAX_BATCH_ACCESSES, MAX_BATCH_KEY_BYTES
cdef int MISS, WRITE, DELETE

cimport cython

@cython.final
cdef class Recorder:
    cdef readonly AccessBatch batch
    cdef readonly double now_s
    cdef readonly long long faults
    cdef public object consume
    cdef public object miss_timer
    cdef object _read_clock
    cdef bint _follows_ttls

    cpdef void tick(self)
    cpdef void add(
        self, Frame frame, Py_ssize_t index, int op, int db, Py_ssize_t size_bytes, double ttl_s
    )
