"""Eviction policies that know the future."""

from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.math cimport INFINITY
from libc.stdint cimport uint32_t, uint64_t

from ebb_policy.batch cimport Access, Op
from ebb_policy.costs.cache_model cimport CacheModel
from ebb_policy.fixed.base cimport RankedCache
from ebb_policy.tables.key_table cimport Entry, KeyTable, has_expired

import numpy as np

cdef struct NextRead:
    double row
    double at_s


cdef class Future(CacheModel):
    """For each row of a trace, when the value that it leaves behind is next read.

    A value that is overwritten or deleted first is never read. This takes 16 bytes a row, and an
    entry for each distinct key, whose `mark` is its latest row.
    """

    cdef NextRead* reads
    cdef uint64_t rows
    cdef uint64_t _capacity
    cdef KeyTable _last_rows

    def __init__(self):
        self._last_rows = KeyTable()

    def __dealloc__(self):
        PyMem_Free(self.reads)

    cdef int apply(self, const Access* access, const char* key) except -1:
        cdef void* grown
        if self.rows == self._capacity:
            grown = PyMem_Realloc(self.reads, (2 * self.rows + 256) * sizeof(NextRead))
            if grown == NULL:
                raise MemoryError
            self.reads, self._capacity = <NextRead*>grown, 2 * self.rows + 256
        cdef uint32_t index = self._last_rows.find(access.key_hash)
        if not index:
            index = self._last_rows.add(access.key_hash)
        elif access.op == Op.READ:
            self.reads[<uint64_t>self._last_rows.entries[index].mark] = NextRead(
                self.rows, access.at_s
            )
        self._last_rows.entries[index].mark = self.rows
        self.reads[self.rows] = NextRead(INFINITY, INFINITY)
        self.rows += 1
        return 0


cdef class Clairvoyant(RankedCache):
    cdef public Future future

    cdef double next_read_row(self, const Entry* entry) except -1:
        """Of the key in hand. Infinite if it is not read again before its TTL ends."""
        if self.future is None or self.rows >= self.future.rows:
            raise ValueError("this policy was given a row that it had not foreseen")
        cdef NextRead read = self.future.reads[self.rows]
        return INFINITY if has_expired(entry, read.at_s) else read.row


cdef class Belady(Clairvoyant):
    """Knowing the future, evict the key whose next read is furthest away.

    From Belady, "A Study of Replacement Algorithms for a Virtual-Storage Computer". It misses least
    when sizes are equal. It ignores sizes and prices, so with unequal ones it is no bound.
    """

    cdef double rank(self, const Entry* entry, double miss_cost) except? -1:
        return -self.next_read_row(entry)


cdef class BeladySizeCost(Clairvoyant):
    """Knowing the future, evict the lowest miss price per byte and per request until the next read.

    BeladySizeCost, from Xie, Liu, Ji, Wu and Zhang, "LBSC+: Learning-based Cost-aware Caching with
    Performance Optimization for Cloud Databases". A new key competes with the stored ones. It is
    greedy, so with unequal sizes or prices it is no bound.

    A key's worth only rises as its read nears, so the heap holds lower bounds. Bringing the lowest
    up to date until it stays lowest finds the exact victim.
    """

    cdef double[::1] _price_per_byte  # by entry, whose `mark` is the row of its next read

    def __cinit__(self):
        self.newcomer_competes = True
        self._price_per_byte = np.empty(256)

    cdef int on_use(self, uint32_t index, double miss_cost) except -1:
        cdef Entry* entry = self.table.entries + index
        if index >= self._price_per_byte.shape[0]:
            self._price_per_byte = np.resize(self._price_per_byte, 2 * index)
        self._price_per_byte[index] = miss_cost / (entry.size_bytes or 1)
        entry.mark = self.next_read_row(entry)
        return self.ranks.put(index, self._worth(index))

    cdef uint32_t victim(self) except 0:
        cdef uint32_t index = self.ranks.nodes[1].index
        while self._worth(index) > self.ranks.nodes[1].priority:
            self.ranks.put(index, self._worth(index))
            index = self.ranks.nodes[1].index
        return index

    cdef double _worth(self, uint32_t index) except -1:
        return self._price_per_byte[index] / max(self.table.entries[index].mark - self.rows, 1.0)
