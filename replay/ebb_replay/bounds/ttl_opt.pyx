"""The least that any cache can cost: knowing each gap, pay the less of its rent and a miss.

TTL-OPT of Carra, Neglia and Michiardi, "Elastic Provisioning of Cloud Caches". A gap's choice
affects no other, so we settle it when the gap ends and need no look-ahead. We add writes, deletes
and application TTLs. Memory grows with the distinct keys of the trace.
"""

from libc.stdint cimport uint32_t, uint64_t

from ebb_policy.batch cimport Access, AccessBatch, Op
from ebb_policy.key_table cimport Entry, KeyTable, has_expired, set_ttl
from ebb_policy.pricing cimport Tariff


cdef class TtlOpt:
    cdef KeyTable _table
    cdef Tariff _tariff
    cdef uint64_t _key_overhead_bytes
    cdef bint _count_key_bytes
    cdef readonly uint64_t hits
    cdef readonly uint64_t misses
    cdef readonly double miss_cost
    cdef readonly double byte_seconds

    def __init__(
        self, Tariff tariff not None, uint64_t key_overhead_bytes=0, bint count_key_bytes=False
    ):
        self._table = KeyTable()
        self._tariff = tariff
        self._key_overhead_bytes = key_overhead_bytes
        self._count_key_bytes = count_key_bytes

    def consume(self, AccessBatch batch not None):
        cdef Py_ssize_t row
        for row in range(batch.count):
            self._apply(batch.accesses + row, batch.keys + batch.accesses[row].key_offset)

    cdef int _apply(self, const Access* access, const char* key) except -1:
        if access.op != Op.READ and access.op != Op.WRITE and access.op != Op.DELETE:
            raise ValueError("a trace holds only reads, writes and deletes")
        cdef uint32_t index = self._table.find(access.key_hash)
        if access.op == Op.DELETE:
            if index:
                self._table.remove(index)
            return 0
        cdef bint known = index != 0
        if not known:
            index = self._table.add(access.key_hash)
        cdef Entry* entry = self._table.entries + index
        cdef bint could_hit = known and not has_expired(entry, access.at_s)
        cdef double byte_seconds = entry.size_bytes * (access.at_s - entry.mark)
        cdef double miss_cost
        cdef int key_class
        if access.op == Op.WRITE:
            set_ttl(entry, access)
        else:
            key_class = self._tariff.class_of(key, access.key_length)
            miss_cost = self._tariff.cost_of(key_class, access.size_bytes)
            if could_hit and byte_seconds * self._tariff.per_byte_second <= miss_cost:
                self.hits += 1
                self.byte_seconds += byte_seconds
            else:
                self.misses += 1
                self.miss_cost += miss_cost
            # Another cache may have missed here and renewed the TTL, so a bound must assume it.
            if not could_hit or entry.expires_s:
                renew(entry, access, could_hit)
        entry.mark = access.at_s
        entry.size_bytes = access.size_bytes + self._key_overhead_bytes
        if self._count_key_bytes:
            entry.size_bytes += access.key_length
        return 0


cdef inline void renew(Entry* entry, const Access* access, bint never_shorten) noexcept:
    cdef double was_s = entry.expires_s
    set_ttl(entry, access)
    if never_shorten and 0 < entry.expires_s < was_s:
        entry.expires_s = was_s
