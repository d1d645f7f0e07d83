from ebb_proxy.resp.buffer cimport InputBuffer

cdef class Reader:
    cdef InputBuffer _input
    cdef Py_ssize_t _scanned
    cdef Py_ssize_t _unwanted

    cdef bint _catch_up(self) except -1
    cpdef list words(self, Py_ssize_t max_retrieval_bytes)
    cpdef bytes take(self, Py_ssize_t count)
    cpdef bint has(self, Py_ssize_t count) except -1
    cpdef void discard(self, Py_ssize_t count)
    cpdef int first_byte(self) except -2
