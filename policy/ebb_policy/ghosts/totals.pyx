# cython: cdivision=True
"""The virtual cache's bookkeeping: bytes by slot, shard and class, their integrals, and misses."""

from cpython.mem cimport PyMem_Free

from ebb_policy.costs.class_totals import ClassTotals


cdef class Totals:
    def __dealloc__(self):
        PyMem_Free(self._protected_by_slot)

    def protected_bytes(self, uint8_t shard):
        cdef Protected sums = self._protected_by_shard[shard]
        return sums.pinned_bytes, sums.owed_bytes

    def shard_bytes(self, uint8_t shard):
        return self._shard_bytes[shard]

    def class_totals(self):
        cdef ClassSums sums
        totals = []
        for index, name in zip(self._tariff.numbers, self._tariff.names):
            sums = self._classes[index]
            sums.stored_byte_seconds += sums.stored_bytes * (self._elapsed_s - sums.summed_to_s)
            totals.append(ClassTotals(
                name, sums.hits, sums.misses, sums.miss_cost, sums.stored_bytes,
                sums.stored_byte_seconds, sums.write_cost,
            ))
        return totals
