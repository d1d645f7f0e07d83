"""Keeps write-heavy keys out of a cache, by a two-state machine for each key.

Algorithm 1 of "Caching with Dual Costs" (Dasgupta, Kumar and Sarlos). The gate knows nothing of
eviction: its caller says whether a key is cached. We keep a record only for a key whose machine has
left its first state, and forget the least recently used beyond a limit, which puts it back in.
"""

cimport cython

from ebb_policy.tables.queue cimport join, leave
from ebb_policy.tables.key_table cimport Entry
from ebb_policy.readwrite.machine cimport Machine, State

from ebb_policy.readwrite.registry import MACHINES, STATELESS


@cython.final
cdef class Gate:
    """An entry's `mark` is its machine's debt, and its `place` holds flags."""

    def __init__(self, prices, classes, uint32_t max_keys, policy=None):
        self._table = KeyTable()
        self._max_keys = max(max_keys, 1)
        self.reprice(prices, classes, policy)

    def reprice(self, prices, classes, policy=None):
        names = [policy, *[policy or key_class.read_write for key_class in classes]]
        self._tariff = Tariff(prices, classes)
        self._machines = [name and MACHINES[name.removesuffix(STATELESS)]() for name in names]
        self._stateless = [name is not None and name.endswith(STATELESS) for name in names]
        self.active = any(names)

    def __len__(self):
        return self._table.count

    cdef int class_of(self, const Access* access, const char* key) except -2:
        """The key's class, or -1 if no machine governs it."""
        cdef int key_class = self._tariff.class_of(key, access.key_length)
        return -1 if self._machines[key_class] is None else key_class

    cdef bint read(self, const Access* access, int key_class, bint cached) except -1:
        """Whether the key is out after this read."""
        cdef uint32_t index = self._recall(access, key_class, cached)
        if not index:
            return False
        cdef Entry* entry = self._table.entries + index
        cdef State state = State(entry.mark, entry.place & OUT)
        cdef double write_cost = self._tariff.write_fees[key_class]
        # A live miss has no size, so the last one known stands in.
        entry.size_bytes = access.size_bytes or entry.size_bytes
        (<Machine>self._machines[key_class]).read(
            &state, self._tariff.cost_of(key_class, entry.size_bytes), write_cost
        )
        entry.mark = state.debt
        entry.place = entry.place & ~OUT | HELD | OUT * state.out
        if not state.out and not state.debt and not entry.place & SPARED:
            self._forget(index)
        return state.out

    cdef bint write(self, const Access* access, int key_class, bint cached) except -1:
        """Whether the key is out after this write."""
        cdef double write_cost = self._tariff.write_fees[key_class]
        cdef uint32_t index = self._recall(access, key_class, cached)
        cdef uint32_t flags = self._table.entries[index].place if index else 0
        if not write_cost or flags & SPARED or not (cached or flags & OUT):
            return False
        index = index or self._add(access)
        cdef Entry* entry = self._table.entries + index
        cdef State state = State(entry.mark, flags & OUT)
        entry.size_bytes = access.size_bytes
        (<Machine>self._machines[key_class]).write(
            &state, self._tariff.cost_of(key_class, entry.size_bytes), write_cost
        )
        entry.mark = state.debt
        entry.place = OUT if state.out else HELD
        return state.out

    cdef uint32_t flags(self, const Access* access) noexcept:
        cdef uint32_t index = self._table.find(access.key_hash)
        return self._table.entries[index].place if index else 0

    cdef void change_flags(self, const Access* access, uint32_t on, uint32_t off) noexcept:
        cdef uint32_t index = self._table.find(access.key_hash)
        if index:
            self._table.entries[index].place = self._table.entries[index].place & ~off | on

    cdef int spare(self, const Access* access) except -1:
        cdef uint32_t index = self._recall(access, 0, True) or self._add(access)
        self._table.entries[index].place = SPARED
        self._table.entries[index].mark = 0
        return 0

    cdef uint32_t _recall(self, const Access* access, int key_class, bint cached) except? 0:
        cdef uint32_t index = self._table.find(access.key_hash)
        if not index:
            return 0
        cdef bint evicted = not cached and self._table.entries[index].place & (HELD | SPARED) == HELD
        if evicted and self._stateless[key_class]:
            self._forget(index)
            return 0
        leave(&self._recent, self._table.entries, index)
        join(&self._recent, self._table.entries, index)
        return index

    cdef uint32_t _add(self, const Access* access) except 0:
        if self._table.count >= self._max_keys:
            self._forget(self._recent.oldest)
        cdef uint32_t index = self._table.add(access.key_hash)
        join(&self._recent, self._table.entries, index)
        return index

    cdef void _forget(self, uint32_t index) noexcept:
        leave(&self._recent, self._table.entries, index)
        self._table.remove(index)
