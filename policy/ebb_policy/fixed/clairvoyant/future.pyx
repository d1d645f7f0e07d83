"""For each row of a trace, when the value that it leaves behind is next read.

A value that is overwritten or deleted first is never read. This takes 16 bytes a row, and an entry
for each distinct key, whose `mark` is its latest row.
"""

from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.math cimport INFINITY
from libc.stdint cimport uint32_t

from ebb_policy.batch cimport Access, Op
from ebb_policy.tables.key_table cimport has_expired


cdef class Future(CacheModel):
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
    cdef double next_read_row(self, const Entry* entry) except -1:
        """Of the key in hand. Infinite if it is not read again before its TTL ends."""
        if self.future is None or self.rows >= self.future.rows:
            raise ValueError("this policy was given a row that it had not foreseen")
        cdef NextRead read = self.future.reads[self.rows]
        return INFINITY if has_expired(entry, read.at_s) else read.row
