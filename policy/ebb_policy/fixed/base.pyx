"""What every fixed-size cache does. A policy adds only the order in which keys leave."""

from ebb_policy.batch cimport AccessBatch, Op
from ebb_policy.key_table cimport Entry, has_expired, set_ttl


cdef class FixedCache:
    def __init__(
        self, uint64_t capacity_bytes, Tariff tariff not None,
        uint64_t key_overhead_bytes=0, bint count_key_bytes=False,
    ):
        self.table = KeyTable()
        self.capacity_bytes = capacity_bytes
        self._tariff = tariff
        self._key_overhead_bytes = key_overhead_bytes
        self._count_key_bytes = count_key_bytes

    cdef int on_insert(self, uint32_t index, double miss_cost) except -1:
        raise NotImplementedError

    cdef int on_use(self, uint32_t index, double miss_cost) except -1:
        raise NotImplementedError

    cdef int on_remove(self, uint32_t index) except -1:
        raise NotImplementedError

    cdef uint32_t victim(self) except 0:
        """The entry to evict next. Asked only of a cache that holds one."""
        raise NotImplementedError

    def consume(self, AccessBatch batch not None):
        cdef Py_ssize_t row
        for row in range(batch.count):
            self._apply(batch.accesses + row, batch.keys + batch.accesses[row].key_offset)

    cdef int _apply(self, const Access* access, const char* key) except -1:
        if access.op != Op.READ and access.op != Op.WRITE and access.op != Op.DELETE:
            raise ValueError("a trace holds only reads, writes and deletes")
        cdef uint64_t size_bytes = access.size_bytes + self._key_overhead_bytes
        if self._count_key_bytes:
            size_bytes += access.key_length
        cdef uint32_t index = self.table.find(access.key_hash)
        cdef Entry* entry = self.table.entries + index
        if index and (access.op == Op.DELETE or has_expired(entry, access.at_s)):
            self._remove(index)
            index = 0
        if access.op == Op.DELETE:
            return 0

        cdef int key_class = self._tariff.class_of(key, access.key_length)
        cdef double miss_cost = self._tariff.cost_of(key_class, access.size_bytes)
        if access.op == Op.READ:
            if index:
                self.hits += 1
            else:
                self.misses += 1
                self.miss_cost += miss_cost

        if size_bytes > self.capacity_bytes:
            if index:
                self._remove(index)
        elif index:
            self.stored_bytes += size_bytes - entry.size_bytes
            entry.size_bytes = size_bytes
            if access.op == Op.WRITE:
                set_ttl(entry, access)
            self.on_use(index, miss_cost)
            self._make_room(0)
        else:
            self._make_room(size_bytes)
            index = self.table.add(access.key_hash)
            entry = self.table.entries + index
            entry.size_bytes = size_bytes
            set_ttl(entry, access)
            self.stored_bytes += size_bytes
            self.on_insert(index, miss_cost)
        return 0

    cdef int _make_room(self, uint64_t size_bytes) except -1:
        while self.stored_bytes + size_bytes > self.capacity_bytes:
            self._remove(self.victim())
            self.evictions += 1
        return 0

    cdef int _remove(self, uint32_t index) except -1:
        self.on_remove(index)
        self.stored_bytes -= self.table.entries[index].size_bytes
        self.table.remove(index)
        return 0
