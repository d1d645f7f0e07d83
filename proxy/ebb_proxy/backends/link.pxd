cimport cython

from ebb_proxy.resp.buffer cimport InputBuffer
from ebb_proxy.commands.command cimport Command
from ebb_proxy.accesses.recorder cimport Recorder
from ebb_proxy.transport.request cimport Request, make_request
from ebb_proxy.resp.replies cimport ReplyScanner, is_error
from ebb_proxy.transport.writer cimport Turn, Writer

@cython.final
cdef class Link(Writer):
    cdef readonly int db
    cdef readonly int protocol
    cdef readonly object client_id
    cdef readonly bytes failure
    cdef readonly set scripts
    cdef public bint patient
    cdef public bint needs_spare_descriptor
    cdef public bint parked
    cdef readonly str run_id
    cdef public object on_push
    cdef public object on_closed
    cdef public object on_refusal
    cdef int _skipped
    cdef bytes _skipped_error
    cdef Recorder _recorder
    cdef object _on_fault
    cdef object _on_open
    cdef object _fail
    cdef object _instance
    cdef object _fence
    cdef object _opening
    cdef object _socket
    cdef InputBuffer _input
    cdef ReplyScanner _scanner
    cdef Request _first
    cdef Request _last
    cdef public object on_heard
    cdef readonly int silent_checks
    cdef readonly long quiet_checks
    cdef bint _urgent
    cdef object _first_words
    cdef Py_ssize_t _unsent_bytes

    cpdef void send(self, Request request)
    @cython.locals(later=Request)
    cdef bint _is_overtaken(self, Request request) except -1
    @cython.locals(later=Request)
    cdef bint _may_send_again(self, Request request) except -1
    @cython.locals(request=Request)
    cdef list _unanswered(self)
    @cython.locals(request=Request)
    cpdef void wait_out_script(self, bytes busy)
    cdef void _expect(self, Request request)
    @cython.locals(request=Request, command=Command, reply=bytes)
    cdef void _take_replies(self)
    @cython.locals(request=Request)
    cdef Request _take_first(self)
