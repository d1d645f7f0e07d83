cimport cython
from libc.stdint cimport uint32_t, uint64_t

cdef struct Node:
    double priority
    uint64_t turn
    uint32_t index

@cython.final
cdef class Heap:
    cdef Node* nodes  # the lowest is at 1
    cdef uint32_t count
    cdef uint32_t* _places
    cdef size_t _capacity
    cdef uint64_t _turns

    cdef int put(self, uint32_t index, double priority) except -1
    cdef void discard(self, uint32_t index) noexcept
    cdef void _settle(self, size_t place, Node node) noexcept
    cdef int _grow(self, size_t capacity) except -1
