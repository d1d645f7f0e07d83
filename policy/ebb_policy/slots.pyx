"""Hash slots as Redis Cluster defines them: CRC16 of the key, or of its first {tag}."""

from libc.string cimport memchr

SLOT_COUNT = SLOTS

cdef uint16_t CRC_BY_BYTE[256]


cdef void fill_crc_table() noexcept:
    cdef int byte, bit
    cdef uint16_t crc
    for byte in range(256):
        crc = byte << 8
        for bit in range(8):
            crc = (crc << 1) ^ 0x1021 if crc & 0x8000 else crc << 1
        CRC_BY_BYTE[byte] = crc


fill_crc_table()


cdef uint16_t slot_of(const char* key, Py_ssize_t length) noexcept nogil:
    cdef const char* opening = <const char*>memchr(key, c'{', length)
    cdef const char* closing
    cdef uint16_t crc = 0
    cdef Py_ssize_t index
    if opening != NULL:
        closing = <const char*>memchr(opening, c'}', key + length - opening)
        if closing != NULL and closing > opening + 1:
            key = opening + 1
            length = closing - key
    for index in range(length):
        crc = (crc << 8) ^ CRC_BY_BYTE[(crc >> 8) ^ <unsigned char>key[index]]
    return crc % SLOTS


def key_slot(bytes key not None):
    return slot_of(key, len(key))
