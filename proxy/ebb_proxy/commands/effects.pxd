cimport cython

from ebb_proxy.accesses.recorder cimport Recorder
from ebb_proxy.resp.frame cimport Frame
from ebb_proxy.resp.replies cimport string_length, string_lengths

cdef int HIT, MISS, WRITE, PIN, GROW, TOUCH, EXPIRE, DELETE
cdef double KEEP_TTL_S

cdef class Effect:
    cpdef void record(self, Recorder recorder, Frame frame, list keys, int db, bytes reply)

cdef class OnEveryKey(Effect):
    cdef readonly int first_op, other_op
    @cython.locals(op=int)
    cpdef void record(self, Recorder recorder, Frame frame, list keys, int db, bytes reply)

cdef class Get(Effect):
    cpdef void record(self, Recorder recorder, Frame frame, list keys, int db, bytes reply)

cdef class GetMany(Effect):
    @cython.locals(index=Py_ssize_t, size_bytes=Py_ssize_t)
    cpdef void record(self, Recorder recorder, Frame frame, list keys, int db, bytes reply)

cdef class Set(Effect):
    @cython.locals(op=int)
    cpdef void record(self, Recorder recorder, Frame frame, list keys, int db, bytes reply)

cdef class SetWithTtl(Effect):
    cdef double _unit_s
    cpdef void record(self, Recorder recorder, Frame frame, list keys, int db, bytes reply)

cdef class SetMany(Effect):
    cdef readonly int op
    @cython.locals(index=Py_ssize_t)
    cpdef void record(self, Recorder recorder, Frame frame, list keys, int db, bytes reply)

cdef void _record_read(
    Recorder recorder, Frame frame, Py_ssize_t index, int db, Py_ssize_t size_bytes
)

cdef bint _has_option(Frame frame, Py_ssize_t start, bytes word)

@cython.locals(index=Py_ssize_t)
cdef double _ttl_option_s(Frame frame, Py_ssize_t start, double otherwise_s)

cdef double _ttl_s(Frame frame, Py_ssize_t index, double unit_s, bint absolute)
