from ebb_policy.policies.base cimport KeyView, TtlPolicy

cdef class Randomized(TtlPolicy):
    cdef object _uniform

    cpdef double choose_ttl_s(self, KeyView key) except? -1
