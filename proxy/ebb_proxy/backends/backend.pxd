cimport cython

from ebb_proxy.backends.links cimport Links
from ebb_proxy.resp.frame cimport Frame, encode
from ebb_proxy.transport.request cimport Request, Sink, make_request

cdef Py_ssize_t ARGUMENT_OVERHEAD_BYTES, LARGE_VALUE_BYTES, COMMANDS_PER_WRITE

@cython.final
cdef class Backend:
    cdef readonly Links links
    cdef readonly int shard
    cdef public long long written_bytes
    cdef public object inbound
    cdef public object unreturned
    cdef object _pauser
    cdef readonly object room
    cdef public long long arrived_bytes
    cdef object _listener
    cdef object _stats
    cdef object _slot_of
    cdef object _fills
    cdef dict _filling
    cdef object _waiting
    cdef bint _gated
    cdef bint _paused
    cdef object _pausing
    cdef double _warn_at_bytes
    cdef double _hold_at_bytes
    cdef object _held
    cdef int _checks_since_grant
    cdef double _refusal_logged_at_s
    cdef object _fetching
    cdef list _fetching_for

    @cython.locals(count=Py_ssize_t)
    cdef void _send_all(self, object commands, int db, Sink sink)
    cpdef void submit(self, Request request)
    @cython.locals(size_bytes=Py_ssize_t)
    cdef bint _admit(self, Request request) except -1

@cython.locals(size_bytes=Py_ssize_t, largest_bytes=Py_ssize_t, index=Py_ssize_t)
cpdef Py_ssize_t room_for(Frame frame) except -1
