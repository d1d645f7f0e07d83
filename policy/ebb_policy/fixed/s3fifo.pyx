"""Try new keys in a small queue, and let only those that prove themselves into the main one.

From Yang, Zhang, Qiu, Yue and Vinayak, "FIFO Queues Are All You Need for Cache Eviction". We
follow the choices of their libCacheSim: promotion takes two hits, a key as large as the small
queue is refused, and until the first eviction what overflows the small queue goes to the main.

An entry's `db` is its queue, `place` its hits, and `mark` the size that its queue has counted.
"""

from libc.stdint cimport uint32_t, uint64_t

from ebb_policy.batch cimport Access
from ebb_policy.fixed.base cimport FixedCache
from ebb_policy.tables.queue cimport Queue, join, leave
from ebb_policy.tables.key_table cimport Entry, KeyTable

cdef enum:
    SMALL = 0
    MAIN = 1
    SMALL_PARTS = 10
    HITS_TO_PROMOTE = 2
    MAX_HITS = 3


cdef class S3Fifo(FixedCache):
    cdef Queue _queues[2]
    cdef double _queue_bytes[2]
    # Keys lately evicted from the small queue, as many bytes of them as the main one holds.
    cdef KeyTable _ghosts
    cdef Queue _ghost_queue
    cdef uint64_t _ghost_bytes
    cdef bint _was_ghost

    def __cinit__(self):
        self._ghosts = KeyTable()

    cdef bint admits(self, const Access* access, uint64_t size_bytes, double miss_cost) except -1:
        cdef uint32_t ghost = self._ghosts.find(access.key_hash)
        self._was_ghost = ghost != 0
        if ghost:
            self._forget(ghost)
        return size_bytes < self._small_bytes()

    cdef int on_insert(self, uint32_t index, double miss_cost) except -1:
        cdef bint overflows = not self.evictions and self._queue_bytes[SMALL] >= self._small_bytes()
        self._enter(MAIN if self._was_ghost or overflows else SMALL, index, 0)
        return 0

    cdef int on_use(self, uint32_t index, double miss_cost) except -1:
        cdef Entry* entry = self.table.entries + index
        entry.place += entry.place < MAX_HITS
        self._queue_bytes[entry.db] += entry.size_bytes - entry.mark
        entry.mark = entry.size_bytes
        return 0

    cdef int on_remove(self, uint32_t index) except -1:
        cdef Entry* entry = self.table.entries + index
        leave(&self._queues[entry.db], self.table.entries, index)
        self._queue_bytes[entry.db] -= entry.mark
        return 0

    cdef uint32_t victim(self) except 0:
        cdef Entry* entries = self.table.entries
        cdef uint32_t index
        if self._queue_bytes[MAIN] <= self.capacity_bytes - self._small_bytes():
            while self._queues[SMALL].oldest:
                index = self._queues[SMALL].oldest
                if entries[index].place < HITS_TO_PROMOTE:
                    self._remember(entries + index)
                    return index
                self.on_remove(index)
                self._enter(MAIN, index, 0)
        while entries[self._queues[MAIN].oldest].place:
            index = self._queues[MAIN].oldest
            self.on_remove(index)
            self._enter(MAIN, index, entries[index].place - 1)
        return self._queues[MAIN].oldest

    cdef uint64_t _small_bytes(self) noexcept:
        return self.capacity_bytes // SMALL_PARTS

    cdef void _enter(self, int queue, uint32_t index, uint32_t hits) noexcept:
        cdef Entry* entry = self.table.entries + index
        entry.db, entry.place, entry.mark = queue, hits, entry.size_bytes
        join(&self._queues[queue], self.table.entries, index)
        self._queue_bytes[queue] += entry.mark

    cdef int _remember(self, const Entry* entry) except -1:
        cdef uint32_t ghost = self._ghosts.add(entry.key_hash)
        # An empty value counts as a byte, so that the ghosts stay bounded.
        self._ghosts.entries[ghost].size_bytes = entry.size_bytes or 1
        self._ghost_bytes += self._ghosts.entries[ghost].size_bytes
        join(&self._ghost_queue, self._ghosts.entries, ghost)
        while self._ghost_bytes > self.capacity_bytes - self._small_bytes():
            self._forget(self._ghost_queue.oldest)
        return 0

    cdef void _forget(self, uint32_t ghost) noexcept:
        self._ghost_bytes -= self._ghosts.entries[ghost].size_bytes
        leave(&self._ghost_queue, self._ghosts.entries, ghost)
        self._ghosts.remove(ghost)
