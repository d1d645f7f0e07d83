"""LRU's miss cost at many sizes at once, from every request's exact depth in bytes.

Section 3 of Carra, Neglia and Michiardi, "Elastic Provisioning of Cloud Caches", with a Fenwick
tree over a log of uses in place of their order statistics tree. O(log n) per request, and an entry
for each distinct key, whose `place` is its last use. The curve is exact while keys neither shrink
nor go, at sizes that the largest object fits.
"""

import numpy as np

from libc.stdint cimport int64_t, uint32_t

from ebb_policy.batch cimport Access, Op
from ebb_policy.costs.cache_model cimport CacheModel
from ebb_policy.tables.key_table cimport Entry, KeyTable, has_expired, set_ttl


cdef class MissCurve(CacheModel):
    cdef KeyTable _table
    cdef const int64_t[::1] _sizes_bytes
    cdef double[::1] _costs  # by the smallest size that would have hit
    cdef uint32_t[::1] _log
    cdef int64_t[::1] _sums
    cdef int64_t _total_bytes
    cdef Py_ssize_t _top

    def __init__(self, sizes_bytes, *pricing):
        super().__init__(*pricing)
        self._table = KeyTable()
        self._sizes_bytes = sizes_bytes
        self._costs = np.zeros(len(sizes_bytes) + 1)
        self._log = np.zeros(1, np.uint32)

    def take(self):
        costs = np.cumsum(np.asarray(self._costs)[:0:-1])[::-1]
        self._costs[:] = 0
        return costs

    cdef int apply(self, const Access* access, const char* key) except -1:
        if self._top + 1 == self._log.shape[0]:
            self._pack()
        cdef uint32_t index = self._table.find(access.key_hash)
        cdef Entry* entry = self._table.entries + index
        cdef bint held = index and not has_expired(entry, access.at_s)
        cdef Py_ssize_t size = self._sizes_bytes.shape[0]
        if access.op == Op.READ:
            if held:
                size = self._smallest_holding(entry.place)
            self._costs[size] += self.price(access, key, access.size_bytes)
        if index:
            self._log[entry.place] = 0
            self._add(entry.place, -<int64_t>entry.size_bytes)
        if access.op == Op.DELETE:
            if index:
                self._table.remove(index)
            return 0
        if not index:
            index = self._table.add(access.key_hash)
            entry = self._table.entries + index
        if access.op == Op.WRITE or not held:
            set_ttl(entry, access)
        entry.size_bytes = access.size_bytes + self.extra_bytes(access)
        self._push(index)
        return 0

    cdef Py_ssize_t _smallest_holding(self, Py_ssize_t place) except -1:
        cdef int64_t depth_bytes = self._total_bytes
        cdef Py_ssize_t middle, low = 0, high = self._sizes_bytes.shape[0]
        place -= 1
        while place:
            depth_bytes -= self._sums[place]
            place &= place - 1
        while low < high:
            middle = (low + high) >> 1
            if self._sizes_bytes[middle] < depth_bytes:
                low = middle + 1
            else:
                high = middle
        return low

    cdef int _push(self, uint32_t index) except -1:
        self._top += 1
        self._log[self._top] = index
        self._table.entries[index].place = self._top
        return self._add(self._top, self._table.entries[index].size_bytes)

    cdef int _add(self, Py_ssize_t place, int64_t size_bytes) except -1:
        self._total_bytes += size_bytes
        while place < self._sums.shape[0]:
            self._sums[place] += size_bytes
            place += place & -place
        return 0

    cdef int _pack(self) except -1:
        """Copy the log, without its gaps, into one that is mostly empty."""
        cdef uint32_t[::1] old = self._log
        cdef Py_ssize_t place, places = 3 * <Py_ssize_t>self._table.count + 1024
        self._log, self._sums = np.zeros(places, np.uint32), np.zeros(places, np.int64)
        self._top = self._total_bytes = 0
        for place in range(old.shape[0]):
            if old[place]:
                self._push(old[place])
        return 0
