from ebb_proxy.resp.buffer cimport InputBuffer
from ebb_proxy.resp.frame cimport Frame

cdef class RequestScanner:
    cdef public Py_ssize_t max_arguments
    cdef public Py_ssize_t max_value_bytes
    cdef InputBuffer _input
    cdef Frame _frame
    cdef Py_ssize_t _expected
    cdef Py_ssize_t _scanned

    cpdef Frame next_frame(self)
    cdef bint _scan_count(self) except -1
    cdef bint _scan_arguments(self) except -1
    cdef bytes _take_line(self)
