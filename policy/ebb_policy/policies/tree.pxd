cimport cython

from ebb_policy.policies.base cimport KeyView, TtlPolicy

cdef class Tree(TtlPolicy):
    cdef int[::1] _features, _branches
    cdef double[::1] _values
    cdef double _streak_gap
    cdef bint _needs_history
    cdef object _observer

    @cython.locals(gap=double, node=int, above=int)
    cpdef double choose_ttl_s(self, KeyView key) except? -1
    cpdef double watch_s(self, KeyView key) except? -1
    @cython.locals(at=int)
    cpdef void learn(self, KeyView key, int ending) except *
    cdef double _feature(self, KeyView key, int index) except? -1
