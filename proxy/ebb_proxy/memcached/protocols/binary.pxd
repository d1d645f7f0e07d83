cimport cython
from libc.stdint cimport uint32_t, uint64_t

from ebb_proxy.memcached.item cimport Result
from ebb_proxy.memcached.operation cimport (
    Codec, Operation, Voice, answer, make_operation, overhead_bytes,
)

cdef class Header(Voice):
    cdef readonly int magic, opcode, plain_opcode, key_bytes, extras_bytes
    cdef readonly long long value_bytes
    cdef readonly uint32_t opaque
    cdef readonly uint64_t cas

    cpdef bytes packet(self, int status, bytes value=*, bytes key=*, bytes extras=*, uint64_t cas=*)
    cpdef bytes result(self, Operation operation, Result result)

cdef class BinaryCodec(Codec):
    cdef Header _header

    @cython.locals(header=Header, operation=Operation, unread_bytes=Py_ssize_t)
    cpdef Operation next_operation(self)

@cython.locals(operation=Operation, opcode=int)
cdef Operation _operation(Header header, bytes extras, bytes key, bytes value)
