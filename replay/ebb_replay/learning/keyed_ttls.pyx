"""Hold each key in a cache for a TTL from a table, or for its break-even time."""

from libc.stdint cimport uint32_t, uint64_t

from ebb_policy.batch cimport Access
from ebb_policy.costs.cache_model cimport CacheModel
from ebb_policy.fixed.base cimport FixedCache
from ebb_policy.tables.key_table cimport KeyTable


cdef class KeyedTtls(CacheModel):
    cdef FixedCache _store
    cdef KeyTable _table
    cdef double _from_s, _min_ttl_s

    def __init__(self, FixedCache store not None, double from_s, double min_ttl_s, *pricing):
        super().__init__(*pricing)
        self._store = store
        self._table = KeyTable()
        self._from_s = from_s
        self._min_ttl_s = min_ttl_s

    def assign(self, key_hashes, ttls_s):
        cdef uint64_t key_hash
        cdef uint32_t index
        for key_hash, ttl_s in zip(key_hashes.tolist(), ttls_s.tolist()):
            index = self._table.add(key_hash)
            self._table.entries[index].mark = ttl_s

    cdef int apply(self, const Access* access, const char* key) except -1:
        cdef uint32_t index = self._table.find(access.key_hash)
        cdef double size_bytes = access.size_bytes + self.extra_bytes(access)
        cdef double ttl_s = self._table.entries[index].mark
        if not index or access.at_s < self._from_s:
            ttl_s = self.price(access, key, access.size_bytes)
            ttl_s /= max(size_bytes, 1.0) * self.tariff.per_byte_second
        return self._store.apply_until(access, key, access.at_s + max(ttl_s, self._min_ttl_s))
