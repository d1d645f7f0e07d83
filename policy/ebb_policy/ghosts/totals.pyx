# cython: auto_pickle=False, cdivision=True
"""The virtual cache's bookkeeping: bytes by slot, shard and class, their integrals, and misses."""

from ebb_policy.ghosts.record cimport LIVE, PINNED, STORED

from ebb_policy.class_totals import ClassTotals

cdef enum:
    RECENT_REQUESTS = 4096


cdef class Totals:
    cdef void _pass_time(self, double elapsed_s) noexcept:
        cdef double step_s = elapsed_s - self._elapsed_s
        if step_s > 0:
            self.virtual_byte_seconds += self.virtual_bytes * step_s
            self.stored_byte_seconds += self.stored_bytes * step_s
            self.ghost_byte_seconds += self.ghost_bytes * step_s
            self._elapsed_s = elapsed_s

    cdef void _count_key(self, Ghost* ghost, int64_t taken_bytes, int sign) noexcept:
        """Call with -1 before a ghost's size or flags change, and with +1 after."""
        cdef int64_t change = sign * taken_bytes
        cdef ClassSums* sums = &self._classes[ghost.key_class]
        if ghost.flags & (LIVE | PINNED):
            self.virtual_bytes += change
        if ghost.flags & PINNED:
            self.pinned_bytes += change
        if ghost.flags & STORED:
            self.stored_keys += sign
            self.stored_bytes += change
            self._slot_bytes[ghost.slot] += change
            self._shard_bytes[self._owners[ghost.slot]] += change
            sums.stored_byte_seconds += sums.stored_bytes * (self._elapsed_s - sums.summed_to_s)
            sums.summed_to_s = self._elapsed_s
            sums.stored_bytes += change

    cdef void _count_read(self, int key_class, bint hit, bint virtual_hit) noexcept:
        self.hits += hit
        self.misses += not hit
        self.virtual_hits += virtual_hit
        self.virtual_misses += not virtual_hit
        self._classes[key_class].hits += hit
        self._classes[key_class].misses += not hit

    cdef void _charge(self, int key_class, double cost, bint real, bint virtual) noexcept:
        if real:
            self.miss_cost += cost
            self._classes[key_class].miss_cost += cost
        if virtual:
            self.virtual_miss_cost += cost

    cdef void _count_ttl(self, double ttl_s, double breakeven_s) noexcept:
        self._ttls_seen += self._ttls_seen < RECENT_REQUESTS
        cdef double weight = 1.0 / self._ttls_seen
        self.mean_ttl_s += (ttl_s - self.mean_ttl_s) * weight
        self.mean_lambda += (ttl_s / breakeven_s - self.mean_lambda) * weight

    def shard_bytes(self, uint8_t shard):
        return self._shard_bytes[shard]

    def class_totals(self):
        cdef ClassSums sums
        totals = []
        for index, name in zip(self._tariff.numbers, self._tariff.names):
            sums = self._classes[index]
            sums.stored_byte_seconds += sums.stored_bytes * (self._elapsed_s - sums.summed_to_s)
            totals.append(ClassTotals(
                name, sums.hits, sums.misses, sums.miss_cost, sums.stored_bytes,
                sums.stored_byte_seconds,
            ))
        return totals
