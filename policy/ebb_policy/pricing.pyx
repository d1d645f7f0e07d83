# cython: auto_pickle=False
"""A key's class and what its miss costs: a fee plus a price per byte.

The two-part price follows Mandarapu and Kunkunuru, "Caching for Dollars, Not Hits".
"""

cimport cython

from ebb_policy.globs cimport glob_matches

from ebb_policy.errors import UserError
from ebb_policy.units import GB


@cython.final
cdef class Tariff:
    def __init__(self, prices, classes=()):
        if len(classes) >= MAX_CLASSES:
            raise UserError(
                f"{len(classes)} key classes is too many: the limit is {MAX_CLASSES - 1}."
            )
        self.per_byte_second = prices.per_byte_second
        self.names = ("default", *[key_class.name for key_class in classes])
        self.class_count = len(self.names)
        # Keeps alive the bytes that the terms point into.
        self._patterns = [key_class.pattern.encode() for key_class in classes]
        self.terms[0] = ClassTerms(NULL, 0, prices.miss, prices.miss_per_gb / GB, False, False)
        for index, key_class in enumerate(classes):
            pattern = self._patterns[index]
            fee = prices.miss if key_class.miss is None else key_class.miss
            per_gb = prices.miss_per_gb if key_class.miss_per_gb is None else key_class.miss_per_gb
            self.terms[index + 1] = ClassTerms(
                pattern, len(pattern), fee, per_gb / GB, key_class.keep, key_class.manage_all
            )

    cdef int class_of(self, const char* key, Py_ssize_t length) noexcept:
        cdef int index
        for index in range(1, self.class_count):
            terms = &self.terms[index]
            if glob_matches(terms.pattern, terms.pattern_length, key, length):
                return index
        return 0

    def class_index(self, bytes key not None):
        return self.class_of(key, len(key))

    def miss_cost(self, bytes key not None, double size_bytes):
        return self.cost_of(self.class_of(key, len(key)), size_bytes)
