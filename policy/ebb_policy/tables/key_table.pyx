"""A flat hash table from key hashes to numbered entries, for caches that only count.

Entry 0 is never a key: it means "none", and can head a list. Numbers are stable until removal,
but `add` may move `entries`. The table never shrinks, so its user bounds it.
"""

from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Realloc
from libc.string cimport memset


cdef class KeyTable:
    def __cinit__(self):
        self._grow()
        memset(self.entries, 0, sizeof(Entry))
        self._used = 1

    def __dealloc__(self):
        PyMem_Free(self.entries)
        PyMem_Free(self._buckets)

    cdef uint32_t find(self, uint64_t key_hash) noexcept:
        cdef uint32_t index = self._buckets[key_hash & (2 * self._capacity - 1)]
        while index and self.entries[index].key_hash != key_hash:
            index = self.entries[index].chain
        return index

    cdef uint32_t add(self, uint64_t key_hash) except 0:
        cdef uint32_t index = self._free
        if index:
            self._free = self.entries[index].chain
        else:
            if self._used == self._capacity:
                self._grow()
            index = self._used
            self._used += 1
        cdef uint32_t* bucket = self._buckets + (key_hash & (2 * self._capacity - 1))
        memset(self.entries + index, 0, sizeof(Entry))
        self.entries[index].key_hash = key_hash
        self.entries[index].chain = bucket[0]
        bucket[0] = index
        self.count += 1
        return index

    cdef void remove(self, uint32_t index) noexcept:
        cdef Entry* entry = self.entries + index
        cdef uint32_t* link = self._buckets + (entry.key_hash & (2 * self._capacity - 1))
        while link[0] != index:
            link = &self.entries[link[0]].chain
        link[0] = entry.chain
        entry.chain = self._free
        self._free = index
        self.count -= 1

    cdef int _grow(self) except -1:
        """Double the table. It grows only when full, so every entry is in use."""
        if self._capacity >= 1U << 30:
            raise OverflowError("a key table holds at most 2^30 keys")
        cdef size_t capacity = 2 * self._capacity if self._capacity else 256
        cdef void* entries = PyMem_Realloc(self.entries, capacity * sizeof(Entry))
        if entries == NULL:
            raise MemoryError
        self.entries = <Entry*>entries
        cdef uint32_t* buckets = <uint32_t*>PyMem_Calloc(2 * capacity, sizeof(uint32_t))
        if buckets == NULL:
            raise MemoryError
        cdef uint32_t* bucket
        cdef uint32_t index
        for index in range(1, self._used):
            bucket = buckets + (self.entries[index].key_hash & (2 * capacity - 1))
            self.entries[index].chain = bucket[0]
            bucket[0] = index
        PyMem_Free(self._buckets)
        self._buckets = buckets
        self._capacity = capacity
        return 0
