cimport cython

from ebb_proxy.resp.buffer cimport InputBuffer
from ebb_proxy.transport.request cimport Request
from ebb_proxy.resp.replies cimport is_error
from ebb_proxy.transport.stats cimport Stats, monotonic_s
from ebb_proxy.transport.writer cimport Writer

cdef Py_ssize_t WINDOW, BYTES_PER_WEIGHT, LIGHTEST_READ, FIRST_READ, READ_AHEAD_BYTES

cdef class Connection(Writer):
    cdef readonly InputBuffer input
    cdef readonly bint gone
    cdef readonly bint closing
    cdef readonly double active_at_s
    cdef readonly list on_gone
    cdef readonly object clients
    cdef public int replies_to_skip
    cdef Stats _stats
    cdef Request _first_owed
    cdef Request _last_owed
    cdef Py_ssize_t _weight
    cdef Py_ssize_t _answered_weight
    cdef Py_ssize_t _read_weight
    cdef object _job
    cdef object _drained
    cdef bint _starved
    cdef bint _reading
    cdef bint _output_full
    cdef bint _hung_up

    cpdef bint serve_next(self) except -1
    cpdef void data_received(self, bytes data)
    @cython.locals(reading=bint)
    cdef void _serve(self)
    cpdef void owe(self, Request request, bint short_reply)
    cdef void _queue(self, Request request)
    @cython.locals(request=Request)
    cpdef void answer(self, bytes reply)
    @cython.locals(first=Request, weight=Py_ssize_t)
    cpdef void on_reply(self, Request request, bytes reply)
    cpdef void flush(self)
