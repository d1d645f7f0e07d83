"""Accesses as bytes, for the stream that carries them from many proxies to one scaler.

Format 1 is a run of little-endian records, each followed by its key. Proxies publish on their own
schedules, so a miss can arrive after the fill that another proxy saw. Left so, the policy would
lose track of a stored key. A small table of recent writes spots that, and repeats the write.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ebb_policy.batch cimport Access, AccessBatch, Op
from ebb_policy.slots cimport slot_of

FORMAT = 1

cdef packed struct Record:
    double unix_s
    uint32_t size_bytes
    uint32_t key_length
    float ttl_s
    uint16_t db
    uint8_t op

cdef enum:
    RECENT_WRITES = 16384

# Further apart than this, the proxies' clocks disagree more likely than the order is wrong.
cdef double MAX_DISORDER_S = 1.0


def pack(AccessBatch batch not None, double origin_unix_s):
    cdef bytes data = PyBytes_FromStringAndSize(NULL, batch.count * sizeof(Record) + batch.key_bytes)
    cdef char* out = PyBytes_AS_STRING(data)
    cdef Access access
    cdef Record record
    for access in batch.accesses[:batch.count]:
        record = Record(
            origin_unix_s + access.at_s, min(access.size_bytes, <uint64_t>0xFFFFFFFFU),
            access.key_length, access.ttl_s, access.db, access.op,
        )
        memcpy(out, &record, sizeof(Record))
        memcpy(out + sizeof(Record), batch.keys + access.key_offset, access.key_length)
        out += sizeof(Record) + access.key_length
    return data


cdef class Unpacker:
    cdef Record _writes[RECENT_WRITES]
    cdef uint64_t _hashes[RECENT_WRITES]

    def unpack(self, bytes data not None, AccessBatch batch not None, double now_s):
        cdef const char* text = data
        cdef const char* end = text + len(data)
        cdef Record record, write
        cdef uint64_t key_hash
        cdef uint16_t slot
        while text < end:
            if end - text < <Py_ssize_t>sizeof(Record):
                raise ValueError("a batch of accesses is cut short")
            memcpy(&record, text, sizeof(Record))
            text += sizeof(Record)
            if end - text < record.key_length:
                raise ValueError("a batch of accesses is cut short")
            slot = slot_of(text, record.key_length)
            batch.push(
                now_s, record.op, record.db, text, record.key_length, slot, record.size_bytes,
                record.ttl_s,
            )
            key_hash = batch.accesses[batch.count - 1].key_hash
            if record.op == Op.WRITE or record.op == Op.PIN:
                self._writes[key_hash % RECENT_WRITES] = record
                self._hashes[key_hash % RECENT_WRITES] = key_hash
            elif record.op == Op.MISS or record.op == Op.DELETE:
                write = self._writes[key_hash % RECENT_WRITES]
                if self._hashes[key_hash % RECENT_WRITES] == key_hash and (
                    0 < write.unix_s - record.unix_s < MAX_DISORDER_S
                ):
                    batch.push(
                        now_s, write.op, write.db, text, record.key_length, slot, write.size_bytes,
                        write.ttl_s,
                    )
            text += record.key_length
