"""A read-write gate over any fixed-size cache, under either `simulator.write_model`.

In the paper's model the store is the "ghost cache" of its Algorithm 1: it sees reads alone, and a
key that is out keeps its place there. In the proxy's, that key is deleted and its room is reused.
"""

from libc.math cimport INFINITY
from libc.stdint cimport uint32_t

from ebb_policy.batch cimport Access, Op
from ebb_policy.costs.cache_model cimport CacheModel
from ebb_policy.fixed.base cimport FixedCache
from ebb_policy.tables.key_table cimport set_ttl
from ebb_policy.readwrite.gate cimport HELD, OUT, Gate


cdef class GatedStore(CacheModel):
    cdef Gate _gate
    cdef FixedCache _store
    cdef bint _as_paper

    def __init__(self, Gate gate, FixedCache store not None, bint as_paper):
        self._gate = gate
        self._store = store
        self._as_paper = as_paper

    cdef int apply(self, const Access* access, const char* key) except -1:
        self._store.advance(access.at_s)
        cdef uint32_t index = self._store.table.find(access.key_hash)
        cdef int key_class = -1 if self._gate is None else self._gate.class_of(access, key)
        if access.op == Op.DELETE:
            return self._store.apply(access, key)
        if self._as_paper:
            return self._apply_as_paper(access, key, key_class, index)
        if key_class >= 0 and access.op == Op.READ:
            self._gate.read(access, key_class, index)
        elif key_class >= 0 and self._gate.write(access, key_class, index):
            return self._store.apply_until(access, key, -INFINITY)
        return self._store.apply(access, key)

    cdef int _apply_as_paper(
        self, const Access* access, const char* key, int key_class, uint32_t index
    ) except -1:
        cdef FixedCache store = self._store
        cdef bint was_out = key_class >= 0 and self._gate.flags(access) & OUT
        if access.op == Op.READ:
            store.apply(access, key)
            if index and was_out:
                store.hits -= 1
                store.misses += 1
                store.miss_cost += store.price(access, key, access.size_bytes)
            if key_class >= 0:
                self._gate.read(access, key_class, index)
            return 0
        store.rows += 1
        if not index:
            return 0
        set_ttl(store.table.entries + index, access)
        store._set_timer(index, INFINITY)
        if not was_out:
            store.count_write_hit(access, key)
        if key_class >= 0:
            self._gate.write(access, key_class, True)
            self._gate.change_flags(access, HELD, 0)
        return 0
