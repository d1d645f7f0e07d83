"""Price each row of a trace, and link it to the row before it that has the same key."""

from cpython.bytes cimport PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint32_t, uint64_t

from ebb_policy.batch cimport Access, Op
from ebb_policy.costs.cache_model cimport CacheModel
from ebb_policy.tables.key_table cimport Entry, KeyTable, has_expired, set_ttl

import numpy as np

cdef struct Row:
    double at_s
    double miss_cost
    uint64_t key_hash
    int64_t size_bytes
    int64_t previous
    int64_t op

ROW = np.dtype([
    ("at_s", "f8"), ("miss_cost", "f8"), ("key_hash", "u8"), ("size_bytes", "i8"),
    ("previous", "i8"), ("op", "i8"),
])


cdef class GapLog(CacheModel):
    cdef KeyTable _table
    cdef bytearray _rows
    cdef int64_t _count

    def __cinit__(self):
        self._table = KeyTable()
        self._rows = bytearray()

    def take(self):
        rows, self._rows = self._rows, bytearray()
        return np.frombuffer(rows, ROW)

    cdef int apply(self, const Access* access, const char* key) except -1:
        cdef Row row = Row(access.at_s, 0, access.key_hash, 0, -1, access.op)
        cdef uint32_t index = self._table.find(access.key_hash)
        cdef Entry* entry = self._table.entries + index
        cdef double expired_s = entry.expires_s
        if index and not has_expired(entry, access.at_s):
            row.previous = <int64_t>entry.mark
        if access.op == Op.READ:
            row.miss_cost = self.price(access, key, access.size_bytes)
        if access.op != Op.DELETE:
            row.size_bytes = access.size_bytes + self.extra_bytes(access)
            index = index or self._table.add(access.key_hash)
            entry = self._table.entries + index
            entry.mark = self._count
            set_ttl(entry, access)
            # A read may be a hit or a miss that renews the TTL, so the later end holds.
            if access.op == Op.READ and row.previous >= 0 and entry.expires_s:
                entry.expires_s = max(entry.expires_s, expired_s) if expired_s else 0
        elif index:
            self._table.remove(index)
        self._rows += PyBytes_FromStringAndSize(<char*>&row, sizeof(Row))
        self._count += 1
        return 0
