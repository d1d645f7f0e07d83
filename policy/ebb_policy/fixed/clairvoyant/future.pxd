from libc.stdint cimport uint64_t

from ebb_policy.costs.cache_model cimport CacheModel
from ebb_policy.fixed.ranked cimport RankedCache
from ebb_policy.tables.key_table cimport Entry, KeyTable

cdef struct NextRead:
    double row
    double at_s

cdef class Future(CacheModel):
    cdef NextRead* reads
    cdef uint64_t rows
    cdef uint64_t _capacity
    cdef KeyTable _last_rows

cdef class Clairvoyant(RankedCache):
    cdef public Future future

    cdef double next_read_row(self, const Entry* entry) except -1
