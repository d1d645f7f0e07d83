from libc.stdint cimport int64_t, uint32_t, uint64_t

from ebb_policy.tables.key_table cimport KeyTable

cdef enum:
    GAPS = 8
    FEATURES = GAPS + 4

# Times are request numbers, from 1. Rows are numbered from 2, two to a request.
cdef struct Record:
    int64_t used_at
    int64_t newest_row
    int64_t predicted_at  # zero if it has been used since
    int64_t decision  # the last in which it was a candidate
    double price_per_byte
    float gaps[GAPS]  # the latest first
    float uses
    float size_bytes
    float score
    uint32_t place  # among the stored keys, from 1; zero if it is not stored

cdef struct Row:
    float features[FEATURES]
    int64_t earlier_row  # of the same key
    uint32_t index  # zero in a row that was not taken
    bint labelled

cdef class History:
    cdef KeyTable table
    cdef Record* records
    cdef size_t _capacity
    cdef Row* _rows
    cdef int64_t _window
    cdef bint _filter_outliers
    cdef object _learn
    cdef float[:, ::1] _features
    cdef float[::1] _distances
    cdef uint64_t[::1] _key_hashes
    cdef Py_ssize_t _filled
    cdef readonly int64_t now
    cdef readonly int64_t outliers

    cdef uint32_t request(
        self, uint64_t key_hash, bint is_read, double size_bytes, double miss_cost, uint32_t other
    ) except 0
    cdef void describe(self, uint32_t index, float* features) noexcept
    cdef void forget_if_unused(self, uint32_t index) noexcept
    cdef uint32_t _add(self, uint64_t key_hash) except 0
    cdef void _take_row(self, int64_t number, uint32_t index) noexcept
    cdef int _retire_row(self, int64_t number) except -1
    cdef int _label(self, Row* row, int64_t distance) except -1
