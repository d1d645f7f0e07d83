cimport cython

from ebb_policy.policies.base cimport KeyView, TtlPolicy

cdef class Stochastic(TtlPolicy):
    cdef public double scale
    cdef bint _marginal, _stepped
    cdef int _returned, _interrupted
    cdef long long _samples
    cdef double _start_ttl_s, _min_ttl_s, _start_cost, _unit_cost
    cdef double _batch_at_s, _gain, _rent, _ttl_sum_s, _unit_sum_s

    cdef double unit_s(self, KeyView key) except? -1
    cpdef double choose_ttl_s(self, KeyView key) except? -1
    cpdef double watch_s(self, KeyView key) except? -1
    @cython.locals(idle_ttls=double, left=double, watched_ttls=double, returned=bint)
    cpdef void learn(self, KeyView key, int ending) except *
    @cython.locals(scale=double)
    cdef void _sample(self, KeyView key, double hits, double watched_ttls) except *
    cdef void _start_batch(self, double now_s) noexcept

cdef class SaTtl(Stochastic):
    cdef double unit_s(self, KeyView key) except? -1

cdef class SaSki(Stochastic):
    cdef double unit_s(self, KeyView key) except? -1
