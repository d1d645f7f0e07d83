"""What caches that only count have in common: prices, a key's size, and the loop over a batch."""

from ebb_policy.batch cimport AccessBatch, Op


cdef class CacheModel:
    def __init__(
        self, Tariff tariff not None, uint64_t key_overhead_bytes=0, bint count_key_bytes=False
    ):
        self.tariff = tariff
        self._key_overhead_bytes = key_overhead_bytes
        self._count_key_bytes = count_key_bytes

    def consume(self, AccessBatch batch not None):
        cdef Py_ssize_t row
        cdef const Access* access
        for row in range(batch.count):
            access = batch.accesses + row
            if access.op != Op.READ and access.op != Op.WRITE and access.op != Op.DELETE:
                raise ValueError("a trace holds only reads, writes and deletes")
            self.apply(access, batch.keys + access.key_offset)

    cdef int apply(self, const Access* access, const char* key) except -1:
        raise NotImplementedError
