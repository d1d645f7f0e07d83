"""An item as a Redis string. operate.lua reads and writes the same layout, in network order:

    version (1 byte) | marks (1) | flags (4) | stamp (8) | CAS (8, only with OWN_CAS) | value

The stamp says when the item was set, which is what a flush goes by. It is also the CAS token
until the item is changed in place: whole, or with SHORT_CAS cut to 32 bits.
"""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.string cimport memcpy
from posix.time cimport CLOCK_REALTIME, clock_gettime, timespec

from ebb_proxy.resp.replies cimport string_length

import secrets

cdef enum:
    VERSION = 1
    SHORT_CAS = 64
    OWN_CAS = 128
    FLAGS_AT = 2
    STAMP_AT = 6
    HEADER = 14
    PROXY_BITS = 12
    # Counted from 2024, the microseconds fit 51 bits until 2095.
    EPOCH_S = 1704067200

HEADER_BYTES = HEADER


@cython.final
cdef class Stamps:
    def __init__(self):
        self._proxy = secrets.randbits(PROXY_BITS)

    cpdef uint64_t next(self) noexcept:
        cdef timespec now
        clock_gettime(CLOCK_REALTIME, &now)
        cdef uint64_t at_us = max(<long long>now.tv_sec - EPOCH_S, 0) * 1000000 + now.tv_nsec // 1000
        self.last = max(at_us, (self.last >> PROXY_BITS) + 1) << PROXY_BITS | self._proxy
        return self.last


@cython.final
@cython.no_gc
cdef class Result:
    pass


cpdef Result make_result(int status, uint64_t cas=0):
    cdef Result result = Result.__new__(Result)
    result.status = status
    result.cas = cas
    result.value = b""
    return result


cpdef uint64_t short_token(uint64_t stamp) noexcept:
    return max(<uint32_t>((stamp >> PROXY_BITS) + (stamp << (32 - PROXY_BITS))), 1)


cdef struct Item:
    uint32_t flags
    uint64_t stamp
    uint64_t cas
    const char* value
    Py_ssize_t size


cdef inline uint64_t get_number(const char* text, int width) noexcept:
    cdef uint64_t number = 0
    cdef int index
    for index in range(width):
        number = number << 8 | <unsigned char>text[index]
    return number


cdef inline void put_number(char* out, int width, uint64_t number) noexcept:
    cdef int index
    for index in range(width):
        out[width - 1 - index] = <char>(number >> 8 * index)


cdef inline char* put_word_before(char* end, uint64_t number) noexcept:
    while True:
        end -= 1
        end[0] = c'0' + number % 10
        number //= 10
        if not number:
            end[-1] = c' '
            return end - 1


cdef bint locate(bytes reply, Item* item) except -1:
    cdef Py_ssize_t size = string_length(reply)
    if size < HEADER:
        return False
    cdef const char* text = PyBytes_AS_STRING(reply) + len(reply) - 2 - size
    cdef Py_ssize_t header = HEADER + 8 if text[1] & OWN_CAS else HEADER
    if text[0] != VERSION or size < header:
        return False
    item.flags = get_number(text + FLAGS_AT, 4)
    item.stamp = get_number(text + STAMP_AT, 8)
    item.cas = get_number(text + header - 8, 8)
    if text[1] & SHORT_CAS:
        item.cas = short_token(item.stamp)
    item.value = text + header
    item.size = size - header
    return True


cpdef bytes pack(uint32_t flags, uint64_t stamp, bytes value, bint shortened=False):
    cdef bytes packed = PyBytes_FromStringAndSize(NULL, HEADER + len(value))
    cdef char* out = PyBytes_AS_STRING(packed)
    out[0] = VERSION
    out[1] = SHORT_CAS if shortened else 0
    put_number(out + FLAGS_AT, 4, flags)
    put_number(out + STAMP_AT, 8, stamp)
    memcpy(out + HEADER, PyBytes_AS_STRING(value), len(value))
    return packed


cpdef bint is_live(bytes reply, uint64_t flushed_before) except -1:
    cdef Item item
    return locate(reply, &item) and item.stamp >= flushed_before


cpdef Result unpack(bytes reply):
    cdef Item item
    if not locate(reply, &item):
        raise ValueError("the reply holds no item")
    cdef Result result = make_result(0, item.cas)
    result.flags = item.flags
    result.value = item.value[:item.size]
    result.size_bytes = item.size
    return result


cpdef bytes value_block(bytes key, bytes reply, bint with_cas, bytes ending):
    cdef Item item
    if not locate(reply, &item):
        raise ValueError("the reply holds no item")
    cdef char[72] numbers
    cdef char* end = &numbers[0] + 70
    memcpy(end, b"\r\n", 2)
    cdef char* start = put_word_before(end, item.cas) if with_cas else end
    start = put_word_before(put_word_before(start, item.size), item.flags)
    cdef Py_ssize_t width = end + 2 - start
    cdef bytes block = PyBytes_FromStringAndSize(
        NULL, 6 + len(key) + width + item.size + 2 + len(ending)
    )
    cdef char* out = PyBytes_AS_STRING(block)
    memcpy(out, b"VALUE ", 6)
    memcpy(out + 6, PyBytes_AS_STRING(key), len(key))
    out += 6 + len(key)
    memcpy(out, start, width)
    # The reply's own line end follows the value.
    memcpy(out + width, item.value, item.size + 2)
    memcpy(out + width + item.size + 2, PyBytes_AS_STRING(ending), len(ending))
    return block
