"""What every fixed-size cache does. A policy adds only the order in which keys leave."""

from libc.math cimport INFINITY

from ebb_policy.batch cimport Op
from ebb_policy.tables.key_table cimport set_ttl


cdef class FixedCache(CacheModel):
    def __init__(self, uint64_t capacity_bytes, *pricing, **named_pricing):
        super().__init__(*pricing, **named_pricing)
        self.table = KeyTable()
        self._timers = Heap()
        self.capacity_bytes = capacity_bytes
        self.resize_on_hit = True

    cdef bint admits(self, const Access* access, uint64_t size_bytes, double miss_cost) except -1:
        """Asked of a new key that would fit, before room is made for it."""
        return True

    cdef int on_insert(self, uint32_t index, double miss_cost) except -1:
        raise NotImplementedError

    cdef int on_use(self, uint32_t index, double miss_cost) except -1:
        """A stored key was read or written. Its size may have changed."""
        raise NotImplementedError

    cdef int on_remove(self, uint32_t index) except -1:
        raise NotImplementedError

    cdef uint32_t victim(self) except 0:
        """The entry to evict, which then always is. Asked only of a cache that holds one."""
        raise NotImplementedError

    def resize(self, uint64_t capacity_bytes):
        self.capacity_bytes = capacity_bytes
        self._make_room(0)

    cpdef int advance(self, double now_s) except -1:
        while self._timers.count and self._timers.nodes[1].priority <= now_s:
            pass_time(self, self._timers.nodes[1].priority)
            self._remove(self._timers.nodes[1].index)
        pass_time(self, now_s)
        return 0

    cdef int apply(self, const Access* access, const char* key) except -1:
        return self.apply_until(access, key, INFINITY)

    cdef int apply_until(self, const Access* access, const char* key, double deadline_s) except -1:
        """Serve an access, and hold its key no longer than `deadline_s`."""
        if self._timers.count:
            self.advance(access.at_s)
        pass_time(self, access.at_s)
        cdef uint32_t index = self.table.find(access.key_hash)
        cdef Entry* entry = self.table.entries + index
        cdef uint64_t size_bytes = access.size_bytes + self.extra_bytes(access)
        cdef double miss_cost = self.price(access, key, access.size_bytes)
        if access.op == Op.READ and index:
            self.hits += 1
            if not self.resize_on_hit:
                size_bytes = entry.size_bytes
        elif access.op == Op.READ:
            self.misses += 1
            self.miss_cost += miss_cost
        elif access.op == Op.WRITE and index:
            self.count_write_hit(access, key)

        if access.op == Op.DELETE or size_bytes > self.capacity_bytes or deadline_s <= access.at_s:
            if index:
                self._remove(index)
        elif index:
            self.stored_bytes += size_bytes - entry.size_bytes
            entry.size_bytes = size_bytes
            if access.op == Op.WRITE:
                set_ttl(entry, access)
            self._set_timer(index, deadline_s)
            self.on_use(index, miss_cost)
            self._make_room(0)
        elif self.admits(access, size_bytes, miss_cost):
            if not self.newcomer_competes:
                self._make_room(size_bytes)
            index = self.table.add(access.key_hash)
            entry = self.table.entries + index
            entry.size_bytes = size_bytes
            set_ttl(entry, access)
            self.stored_bytes += size_bytes
            self._set_timer(index, deadline_s)
            self.on_insert(index, miss_cost)
            if self.stored_bytes > self.capacity_bytes:
                self._make_room(0)
        self.rows += 1
        return 0

    cdef void count_write_hit(self, const Access* access, const char* key) noexcept:
        self.write_hits += 1
        self.write_cost += self.tariff.write_fees[self.tariff.class_of(key, access.key_length)]

    cdef int _set_timer(self, uint32_t index, double deadline_s) except -1:
        if self.table.entries[index].expires_s:
            deadline_s = min(deadline_s, self.table.entries[index].expires_s)
        if deadline_s < INFINITY:
            self._timers.put(index, deadline_s)
        elif self._timers.count:
            self._timers.discard(index)
        return 0

    cdef int _make_room(self, uint64_t size_bytes) except -1:
        while self.stored_bytes + size_bytes > self.capacity_bytes:
            self._remove(self.victim())
            self.evictions += 1
        return 0

    cdef int _remove(self, uint32_t index) except -1:
        self.on_remove(index)
        if self._timers.count:
            self._timers.discard(index)
        self.stored_bytes -= self.table.entries[index].size_bytes
        self.table.remove(index)
        return 0


cdef inline void pass_time(FixedCache cache, double now_s) noexcept:
    cache.byte_seconds += cache.stored_bytes * (now_s - cache.now_s)
    cache.now_s = now_s


cdef class RankedCache(FixedCache):
    """A cache that ranks a key at each use and evicts the lowest, least recently used first.

    An entry's `mark` counts its uses since it was stored. O(log n) per request.
    """

    def __cinit__(self):
        self.ranks = Heap()

    cdef double rank(self, const Entry* entry, double miss_cost) except? -1:
        raise NotImplementedError

    cdef int on_insert(self, uint32_t index, double miss_cost) except -1:
        return self.on_use(index, miss_cost)

    cdef int on_use(self, uint32_t index, double miss_cost) except -1:
        self.table.entries[index].mark += 1
        return self.ranks.put(index, self.rank(self.table.entries + index, miss_cost))

    cdef int on_remove(self, uint32_t index) except -1:
        self.ranks.discard(index)
        return 0

    cdef uint32_t victim(self) except 0:
        self.evicted_rank = self.ranks.nodes[1].priority
        return self.ranks.nodes[1].index
