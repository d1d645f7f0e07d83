"""Knowing the future, evict the lowest miss price per byte and per request until the next read.

BeladySizeCost, from Xie, Liu, Ji, Wu and Zhang, "LBSC+: Learning-based Cost-aware Caching with
Performance Optimization for Cloud Databases". A new key competes with the stored ones. It is greedy,
so with unequal sizes or prices it is no bound.

A key's worth only rises as its read nears, so the heap holds lower bounds. Bringing the lowest up to
date until it stays lowest finds the exact victim.
"""

from libc.stdint cimport uint32_t

from ebb_policy.fixed.clairvoyant.future cimport Clairvoyant
from ebb_policy.tables.key_table cimport Entry

import numpy as np


cdef class BeladySizeCost(Clairvoyant):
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
