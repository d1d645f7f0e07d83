from ebb_policy.policies.base cimport KeyView, TtlPolicy

cdef class BreakEven(TtlPolicy):
    cpdef double choose_ttl_s(self, KeyView key) except? -1
