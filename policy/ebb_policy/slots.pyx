"""Hash slots as Redis Cluster defines them: CRC16 of the key, or of its first {tag}."""

from libc.string cimport memchr

SLOT_COUNT = SLOTS

# Row n is for a byte that n more follow, so eight look-ups need not wait for each other.
cdef uint16_t CRC[8][256]


cdef void fill_crc_table() noexcept:
    cdef int byte, bit, row
    cdef uint16_t crc
    for byte in range(256):
        crc = byte << 8
        for bit in range(8):
            crc = (crc << 1) ^ 0x1021 if crc & 0x8000 else crc << 1
        CRC[0][byte] = crc
    for row in range(1, 8):
        for byte in range(256):
            crc = CRC[row - 1][byte]
            CRC[row][byte] = (crc << 8) ^ CRC[0][crc >> 8]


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
    cdef const unsigned char* at = <const unsigned char*>key
    while length >= 8:
        crc = (
            CRC[5][at[2]] ^ CRC[4][at[3]] ^ CRC[3][at[4]] ^ CRC[2][at[5]] ^ CRC[1][at[6]]
            ^ CRC[0][at[7]] ^ CRC[7][(crc >> 8) ^ at[0]] ^ CRC[6][(crc & 0xFF) ^ at[1]]
        )
        at += 8
        length -= 8
    if length == 1:
        crc = (crc << 8) ^ CRC[0][(crc >> 8) ^ at[0]]
    elif length:
        crc = CRC[length - 1][(crc >> 8) ^ at[0]] ^ CRC[length - 2][(crc & 0xFF) ^ at[1]]
        for index in range(2, length):
            crc ^= CRC[length - 1 - index][at[index]]
    return crc % SLOTS


def key_slot(bytes key not None):
    return slot_of(key, len(key))
