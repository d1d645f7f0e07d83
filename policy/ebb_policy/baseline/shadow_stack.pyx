"""A sample of keys in order of last use, which tells how many bytes were used since any of them.

A key is in the sample if its draw is under its chance, and then stands for 1 / chance keys. The
chance has a floor for all keys and rises with size, or a few huge objects would decide the
estimate by luck. Both rates start at "everything" and fall when the sample outgrows its bound.

Each use takes the next place in a log, and a Fenwick tree sums the bytes by place. The log has a
fixed length, so a use costs a bounded number of steps, and packing it is amortised O(1).
An entry's `mark` is its chance, and its `place` is where it is in the log.
"""

cimport cython
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.string cimport memset

from ebb_policy.tables.key_table cimport Entry, has_expired

# After thinning, each of the two rates accounts for at most this share of the bound.
cdef double SHARE_PER_RATE = 0.4


@cython.cdivision(True)
cdef inline double weighted_bytes(const Entry* entry) noexcept:
    return entry.size_bytes / entry.mark


@cython.final
cdef class SampledStack:
    def __cinit__(self, double max_bytes, uint32_t max_keys):
        if not 16 <= max_keys <= 1 << 24:
            raise ValueError(f"a sample holds from 16 to 2^24 keys, not {max_keys}")
        self.table = KeyTable()
        self.key_rate = self.byte_rate = 1
        self._max_bytes = max_bytes
        self._max_keys = max_keys
        self._places = 2 * max_keys
        self._log = <uint32_t*>PyMem_Calloc(self._places + 1, sizeof(uint32_t))
        self._sums = <double*>PyMem_Calloc(self._places + 1, sizeof(double))
        if self._log == NULL or self._sums == NULL:
            raise MemoryError

    def __dealloc__(self):
        PyMem_Free(self._log)
        PyMem_Free(self._sums)

    def __len__(self):
        return self.table.count

    cdef double depth_bytes(self, uint32_t index) noexcept:
        """The smallest LRU cache that holds this key now."""
        cdef uint32_t place = self.table.entries[index].place
        cdef double above_bytes = self.total_bytes
        while place:
            above_bytes -= self._sums[place]
            place &= place - 1
        return above_bytes + self.table.entries[index].size_bytes

    cdef void push(self, uint32_t index) noexcept:
        """Put a new or lifted entry on top. Call `make_room` before finding or adding it."""
        self._top += 1
        self._log[self._top] = index
        self.table.entries[index].place = self._top
        self._add(self._top, weighted_bytes(self.table.entries + index))

    cdef void lift(self, uint32_t index) noexcept:
        """Take an entry out of the order. Only then may its size and chance change."""
        cdef Entry* entry = self.table.entries + index
        self._log[entry.place] = 0
        self._add(entry.place, -weighted_bytes(entry))

    cdef void remove(self, uint32_t index) noexcept:
        self.lift(index)
        self.table.remove(index)

    cdef void flush(self, int db) noexcept:
        """Forget one database, or all if `db` is negative."""
        cdef uint32_t place
        for place in range(1, self._top + 1):
            if self._log[place] and (db < 0 or self.table.entries[self._log[place]].db == db):
                self._discard(place)
        self._pack()

    cdef void make_room(self, double now_s) noexcept:
        """When the log is full, drop what no cache holds, and thin the rest if need be."""
        if self._top < self._places:
            return
        cdef double above_bytes = 0
        cdef uint32_t place
        cdef Entry* entry
        for place in range(self._top, 0, -1):
            if self._log[place]:
                entry = self.table.entries + self._log[place]
                if above_bytes > self._max_bytes or has_expired(entry, now_s):
                    self._discard(place)
                else:
                    above_bytes += weighted_bytes(entry)
        while self.table.count > self._max_keys:
            self._thin()
        self._pack()

    cdef void _add(self, uint32_t place, double size_bytes) noexcept:
        self.total_bytes += size_bytes
        while place <= self._places:
            self._sums[place] += size_bytes
            place += place & -place

    cdef void _discard(self, uint32_t place) noexcept:
        """Remove an entry and leave the sums for `_pack` to mend."""
        self.table.remove(self._log[place])
        self._log[place] = 0

    @cython.cdivision(True)
    cdef void _thin(self) noexcept:
        cdef double keys = 0, size_bytes = 1
        cdef uint32_t place
        cdef Entry* entry
        for place in range(1, self._top + 1):
            if self._log[place]:
                entry = self.table.entries + self._log[place]
                keys += 1 / entry.mark
                size_bytes += weighted_bytes(entry)
        # The floor keeps a chance above zero. No real pool reaches it.
        cdef double share = SHARE_PER_RATE * self._max_keys
        self.key_rate = max(1e-12, min(0.9 * self.key_rate, share / keys))
        self.byte_rate = min(0.9 * self.byte_rate, share / size_bytes)
        for place in range(1, self._top + 1):
            if self._log[place]:
                entry = self.table.entries + self._log[place]
                entry.mark = min(entry.mark, chance_of(self, entry.size_bytes))
                if draw_of(entry.key_hash) >= entry.mark or entry.mark <= 1e-12:
                    self._discard(place)

    cdef void _pack(self) noexcept:
        """Close the log's gaps and sum it afresh, which also sheds rounding error."""
        cdef uint32_t place, parent, index, top = 0
        memset(self._sums, 0, (self._places + 1) * sizeof(double))
        self.total_bytes = 0
        for place in range(1, self._top + 1):
            index = self._log[place]
            if index:
                top += 1
                self._log[top] = index
                self.table.entries[index].place = top
                self._sums[top] = weighted_bytes(self.table.entries + index)
                self.total_bytes += self._sums[top]
        self._top = top
        for place in range(1, self._places + 1):
            parent = place + (place & -place)
            if parent <= self._places:
                self._sums[parent] += self._sums[place]
