"""The least that any cache can cost: knowing each gap, pay the less of its rent and a miss.

TTL-OPT of Carra, Neglia and Michiardi, "Elastic Provisioning of Cloud Caches". A gap's choice
affects no other, so we settle it when the gap ends and need no look-ahead. We add writes, deletes
and application TTLs. Memory grows with the distinct keys of the trace.
"""

from libc.math cimport INFINITY
from libc.stdint cimport uint32_t, uint64_t

from ebb_policy.batch cimport Access, Op
from ebb_policy.costs.cache_model cimport CacheModel
from ebb_policy.tables.key_table cimport Entry, KeyTable, has_expired, set_ttl


cdef class TtlOpt(CacheModel):
    cdef KeyTable _table
    cdef public double free_until_s
    cdef readonly uint64_t hits
    cdef readonly uint64_t misses
    cdef readonly double miss_cost
    cdef readonly double byte_seconds

    def __cinit__(self):
        self._table = KeyTable()
        self.free_until_s = -INFINITY

    cdef int apply(self, const Access* access, const char* key) except -1:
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
        cdef double paid_s = max(access.at_s - max(entry.mark, self.free_until_s), 0.0)
        cdef double byte_seconds = entry.size_bytes * paid_s
        cdef double miss_cost
        if access.op == Op.WRITE:
            set_ttl(entry, access)
        else:
            miss_cost = self.price(access, key, access.size_bytes)
            if could_hit and byte_seconds * self.tariff.per_byte_second <= miss_cost:
                self.hits += 1
                self.byte_seconds += byte_seconds
            else:
                self.misses += 1
                self.miss_cost += miss_cost
            # Another cache may have missed here and renewed the TTL, so a bound must assume it.
            if not could_hit or entry.expires_s:
                renew(entry, access, could_hit)
        entry.mark = access.at_s
        entry.size_bytes = access.size_bytes + self.extra_bytes(access)
        return 0


cdef inline void renew(Entry* entry, const Access* access, bint never_shorten) noexcept:
    cdef double was_s = entry.expires_s
    set_ttl(entry, access)
    if never_shorten and 0 < entry.expires_s < was_s:
        entry.expires_s = was_s
