cimport cython

from ebb_proxy.memcached.item cimport Result, value_block
from ebb_proxy.memcached.operation cimport (
    Codec, Operation, Voice, answer, make_operation, overhead_bytes,
)

cdef Py_ssize_t MAX_KEY_BYTES
cdef bytes END
cdef str GET
cdef Voice VALUES, VALUES_WITH_CAS, STORAGE

cdef class Status(Voice):
    cdef dict _replies
    cpdef bytes result(self, Operation operation, Result result)

cdef class Values(Voice):
    cdef bint _with_cas
    @cython.locals(index=Py_ssize_t, blocks=list)
    cpdef bytes items(self, Operation operation, list replies)

cdef class TextCodec(Codec):
    cdef Operation _unfilled
    cdef Py_ssize_t _data_bytes

    @cython.locals(words=list, name=bytes)
    cpdef Operation next_operation(self)
    @cython.locals(key=bytes)
    cdef Operation _retrieval(self, str verb, list keys, Voice voice)
    @cython.locals(operation=Operation, size_bytes=Py_ssize_t, quiet=bint)
    cdef Operation _command(self, list words)
    cdef Operation _expect_data(self, Operation operation, Py_ssize_t size_bytes)
    @cython.locals(operation=Operation)
    cdef Operation _fill(self)

@cython.locals(operation=Operation, name=bytes, is_cas=bint)
cdef tuple _storage(list words)
