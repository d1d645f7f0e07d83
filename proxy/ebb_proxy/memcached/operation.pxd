from libc.stdint cimport uint32_t, uint64_t

from ebb_proxy.memcached.item cimport Result, make_result, unpack
from ebb_proxy.memcached.reader cimport Reader
from ebb_proxy.transport.request cimport Request

cimport cython

cdef class Operation

cdef class Voice:
    cpdef bytes items(self, Operation operation, list replies)
    cpdef bytes result(self, Operation operation, Result result)

cdef class Operation(Request):
    cdef public str verb
    cdef public list keys
    cdef public Voice voice
    cdef public bint quiet
    cdef public bytes value
    cdef public uint32_t flags
    cdef public int options
    cdef public object exptime
    cdef public object create_exptime
    cdef public object refresh_exptime
    cdef public object compare
    cdef public object new_cas
    cdef public uint64_t delta
    cdef public uint64_t initial
    cdef public uint64_t stamp
    cdef public uint64_t flushed_before

@cython.locals(operation=Operation)
cpdef Operation make_operation(str verb, list keys, Voice voice)
@cython.locals(operation=Operation)
cpdef Operation answer(bytes reply, str verb=*)
cpdef Py_ssize_t overhead_bytes(bytes key, uint32_t flags)

cdef class Codec:
    cdef public Py_ssize_t max_item_bytes
    cdef public Py_ssize_t max_keys
    cdef public bint stranger
    cdef public bint has_users
    cdef readonly Reader reader

    cpdef Operation next_operation(self)
