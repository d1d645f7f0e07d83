# cython: cdivision=True
"""Each key's features, and the sliding window that turns them into labelled rows.

Section IV-C of the LBSC+ paper. Each request takes two rows: one of its own key, as admission sees
it, and one of a stored key at whatever age it has, as eviction does. A row's label is the number of
requests until its key is read, or twice the window if the window passes or a write comes first.
A key is remembered while it is stored or has a row in the window.
"""

from cpython.mem cimport PyMem_Free, PyMem_Malloc, PyMem_Realloc
from libc.math cimport NAN
from libc.string cimport memcpy, memmove, memset

import numpy as np


cdef class History:
    def __init__(self, settings, learn):
        """`learn(features, distances, key_hashes)` is lent each full batch."""
        self.table = KeyTable()
        self._window = settings.window
        self._filter_outliers = settings.outlier_filter
        self._learn = learn
        self._features = np.empty((settings.batch, FEATURES), np.float32)
        self._distances = np.empty(settings.batch, np.float32)
        self._key_hashes = np.empty(settings.batch, np.uint64)
        self._rows = <Row*>PyMem_Malloc(2 * self._window * sizeof(Row))
        if self._rows == NULL:
            raise MemoryError

    def __dealloc__(self):
        PyMem_Free(self.records)
        PyMem_Free(self._rows)

    @property
    def keys(self):
        return self.table.count

    cdef uint32_t request(
        self, uint64_t key_hash, bint is_read, double size_bytes, double miss_cost, uint32_t other
    ) except 0:
        """`other` is the stored key of which to take the second row, or zero."""
        self.now += 1
        if self.now > self._window:
            self._retire_row(2 * (self.now - self._window))
            self._retire_row(2 * (self.now - self._window) + 1)
        cdef uint32_t index = self.table.find(key_hash) or self._add(key_hash)
        cdef Record* record = self.records + index
        cdef int64_t number = record.newest_row
        cdef Row* row
        while number and number // 2 > self.now - self._window:
            row = self._rows + number % (2 * self._window)
            if row.labelled:
                break
            self._label(row, self.now - number // 2 if is_read else 2 * self._window)
            number = row.earlier_row
        if record.used_at:
            memmove(&record.gaps[1], &record.gaps[0], (GAPS - 1) * sizeof(float))
            record.gaps[0] = self.now - record.used_at
            record.uses += 1
        record.used_at = self.now
        record.predicted_at = 0
        record.size_bytes = size_bytes
        record.price_per_byte = miss_cost / max(size_bytes, 1.0)
        self._take_row(2 * self.now, index)
        self._take_row(2 * self.now + 1, other)
        return index

    cdef void describe(self, uint32_t index, float* features) noexcept:
        cdef Record* record = self.records + index
        features[0] = self.now - record.used_at
        memcpy(features + 1, record.gaps, sizeof(record.gaps))
        features[GAPS + 1] = record.uses
        features[GAPS + 2] = record.size_bytes
        features[GAPS + 3] = record.price_per_byte * record.size_bytes

    cdef void forget_if_unused(self, uint32_t index) noexcept:
        cdef Record* record = self.records + index
        if not record.place and not record.newest_row:
            self.table.remove(index)

    cdef uint32_t _add(self, uint64_t key_hash) except 0:
        cdef uint32_t index = self.table.add(key_hash)
        cdef void* grown
        if index >= self._capacity:
            grown = PyMem_Realloc(self.records, (2 * <size_t>index + 256) * sizeof(Record))
            if grown == NULL:
                raise MemoryError
            self.records, self._capacity = <Record*>grown, 2 * <size_t>index + 256
        memset(self.records + index, 0, sizeof(Record))
        for gap in range(GAPS):
            self.records[index].gaps[gap] = NAN
        return index

    cdef void _take_row(self, int64_t number, uint32_t index) noexcept:
        cdef Row* row = self._rows + number % (2 * self._window)
        row.index = index
        if index:
            self.describe(index, row.features)
            row.labelled = False
            row.earlier_row = self.records[index].newest_row
            self.records[index].newest_row = number

    cdef int _retire_row(self, int64_t number) except -1:
        cdef Row* row = self._rows + number % (2 * self._window)
        if not row.index:
            return 0
        if not row.labelled:
            self._label(row, 2 * self._window)
        if self.records[row.index].newest_row == number:
            self.records[row.index].newest_row = 0
            self.forget_if_unused(row.index)
        return 0

    cdef int _label(self, Row* row, int64_t distance) except -1:
        row.labelled = True
        if self.now <= self._window:  # no cold label exists yet, so a batch would be all warm
            return 0
        if self._filter_outliers and distance < self._window and (
            row.features[0] > self._window or row.features[1] > self._window
        ):
            self.outliers += 1
            return 0
        memcpy(&self._features[self._filled, 0], row.features, sizeof(row.features))
        self._distances[self._filled] = distance
        self._key_hashes[self._filled] = self.table.entries[row.index].key_hash
        self._filled += 1
        if self._filled == self._distances.shape[0]:
            self._filled = 0
            self._learn(self._features.base, self._distances.base, self._key_hashes.base)
        return 0
