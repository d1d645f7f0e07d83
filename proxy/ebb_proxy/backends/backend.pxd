cimport cython

from ebb_proxy.backends.links cimport Links
from ebb_proxy.transport.request cimport Request

cdef Py_ssize_t KEY_OVERHEAD_BYTES, LARGE_VALUE_BYTES

@cython.final
cdef class Backend:
    cdef readonly Links links
    cdef readonly int shard
    cdef public long long written_bytes
    cdef public object inbound
    cdef public double largest_write_bytes
    cdef object _listener
    cdef object _fills
    cdef dict _filling
    cdef object _waiting
    cdef bint _gated
    cdef bint _paused
    cdef object _pausing
    cdef double _warn_at_bytes
    cdef double _hold_at_bytes
    cdef Py_ssize_t _wanted_bytes
    cdef int _held_checks
    cdef object _marks_moved
    cdef object _fetching
    cdef list _fetching_for

    @cython.locals(size_bytes=Py_ssize_t)
    cpdef void submit(self, Request request)
    cdef bint _admit(self, Py_ssize_t size_bytes)
