# cython: cdivision=True
"""How long each key's misses take, as a running mean, and what that time costs.

The mean is equation 10 of Xie, Liu, Ji, Wu and Zhang, "LBSC+: Learning-based Cost-aware Caching
with Performance Optimization for Cloud Databases". Ours stops counting at 256, so that it follows
an origin that slows down, and a key with no measurement takes its class's mean. The means lie
beside the ghosts: they outlast a delete, and take no room when unused.
"""

cimport cython

from ebb_policy.tables.key_table cimport Entry

cdef enum:
    MAX_COUNT = 256
    MIN_KEYS = 4095
    MAX_KEYS = (1 << 20) - 1


@cython.final
cdef class MissTimes:
    cdef double observe(
        self, Tariff tariff, int key_class, const Access* access, int64_t max_keys
    ) except -1:
        """Take in a wait of `access.ttl_s`, and return the price of the key's new mean."""
        cdef double waited_s = access.ttl_s
        if not tariff.terms[key_class].per_second or not waited_s > 0:
            return 0
        if self._keys is None:
            self._keys = KeyTable()
        cdef uint32_t index = self._keys.find(access.key_hash)
        if not index:
            if self._keys.count >= min(max(max_keys, <int64_t>MIN_KEYS), <int64_t>MAX_KEYS):
                # A freed entry is taken again at once, so entries 1 to count are all in use.
                self._hand = self._hand % self._keys.count + 1
                self._keys.remove(self._hand)
            index = self._keys.add(access.key_hash)
            self.memory_bytes = self._keys._capacity * (sizeof(Entry) + 2 * sizeof(uint32_t))
        cdef Entry* entry = self._keys.entries + index
        entry.place += entry.place < MAX_COUNT
        entry.mark += (waited_s - entry.mark) / entry.place
        self._class_counts[key_class] += self._class_counts[key_class] < MAX_COUNT
        self._class_means_s[key_class] += (
            (waited_s - self._class_means_s[key_class]) / self._class_counts[key_class]
        )
        return entry.mark * tariff.terms[key_class].per_second

    cdef double cost_of(self, Tariff tariff, int key_class, uint64_t key_hash) noexcept:
        if self._keys is None or not tariff.terms[key_class].per_second:
            return 0
        cdef uint32_t index = self._keys.find(key_hash)
        cdef double mean_s = self._keys.entries[index].mark if index else self._class_means_s[key_class]
        return mean_s * tariff.terms[key_class].per_second
