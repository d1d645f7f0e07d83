cimport cython

from ebb_proxy.backends.link cimport Link
from ebb_proxy.accesses.recorder cimport Recorder
from ebb_proxy.transport.request cimport Request
from ebb_proxy.transport.writer cimport Turn

@cython.final
cdef class Links:
    cdef readonly object instance
    cdef readonly bytes outage
    cdef public object on_refusal
    cdef public object on_new_server
    cdef Turn _turn
    cdef Recorder _recorder
    cdef readonly bint is_cut_off
    cdef public object other_servers
    cdef readonly str run_id
    cdef long _checks
    cdef object _options
    cdef object _fence
    cdef dict _shared
    cdef set _all
    cdef Link _recent
    cdef object _probing
    cdef object _looking_out
    cdef list _behind_script
    cdef long _times_heard
    cdef object _backlog
    cdef list _held
    cdef dict _idle

    @cython.locals(link=Link)
    cpdef void send(self, Request request)
    @cython.locals(link=Link)
    cpdef Link shared(self, int db, int protocol)
