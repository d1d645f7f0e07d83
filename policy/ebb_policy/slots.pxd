from libc.stdint cimport uint16_t

cdef enum:
    SLOTS = 16384

cdef uint16_t slot_of(const char* key, Py_ssize_t length) noexcept nogil
