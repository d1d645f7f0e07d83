"""Accesses as bytes, for the stream that carries them from many proxies to one scaler.

Format 1 is a run of little-endian records, each followed by its key. Proxies publish on their own
schedules, so a miss can arrive after the fill that another proxy saw. So a write with no miss
before it is held back for a moment, to be seen as the fill that it is. If its miss comes later
still, the write is repeated, or the policy would lose track of a stored key.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.math cimport INFINITY
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ebb_policy.batch cimport Access, AccessBatch, Op, hash_key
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
    RECENT_KEYS = 16384
    MAX_HELD = 16384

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
    # The last write or miss of each of some keys.
    cdef Record _recent[RECENT_KEYS]
    cdef uint64_t _hashes[RECENT_KEYS]
    # (when it was heard, record, key) by key hash, oldest first.
    cdef dict _held

    def __cinit__(self):
        self._held = {}

    def unpack(self, bytes data not None, AccessBatch batch not None, double now_s, heard_at_s=None):
        cdef const char* text = data
        cdef const char* end = text + len(data)
        cdef Record record
        cdef uint64_t key_hash
        while text < end:
            if end - text < <Py_ssize_t>sizeof(Record):
                raise ValueError("a batch of accesses is cut short")
            memcpy(&record, text, sizeof(Record))
            text += sizeof(Record)
            if end - text < record.key_length:
                raise ValueError("a batch of accesses is cut short")
            key_hash = hash_key(text, record.key_length, record.db, batch.seed)
            if self._held and (record.op == Op.FLUSH or record.op == Op.FLUSH_ALL):
                self.release(batch, now_s, INFINITY)
            held = self._held.pop(key_hash, None) if self._held else None
            if held is not None and not self._is_overtaken(&record, key_hash):
                push_held(batch, now_s, held)
            if (
                record.op == Op.WRITE and heard_at_s is not None and len(self._held) < MAX_HELD
                and not self._follows_miss(key_hash)
            ):
                self._held[key_hash] = (heard_at_s, record, text[:record.key_length])
            else:
                push(batch, now_s, &record, text)
            if self._is_overtaken(&record, key_hash):
                push(batch, now_s, &self._recent[key_hash % RECENT_KEYS], text)
            elif record.op == Op.WRITE or record.op == Op.PIN or record.op == Op.MISS:
                self._recent[key_hash % RECENT_KEYS] = record
                self._hashes[key_hash % RECENT_KEYS] = key_hash
            text += record.key_length

    def release(self, AccessBatch batch not None, double now_s, double heard_before_s):
        due = []
        for key_hash, held in self._held.items():
            if held[0] >= heard_before_s:
                break
            due.append(key_hash)
        for key_hash in due:
            push_held(batch, now_s, self._held.pop(key_hash))

    cdef bint _follows_miss(self, uint64_t key_hash) noexcept:
        cdef Py_ssize_t place = key_hash % RECENT_KEYS
        return self._hashes[place] == key_hash and self._recent[place].op == Op.MISS

    cdef bint _is_overtaken(self, Record* record, uint64_t key_hash) noexcept:
        """Whether this miss or delete happened before a write that was heard first."""
        cdef Record* write = &self._recent[key_hash % RECENT_KEYS]
        return (
            (record.op == Op.MISS or record.op == Op.DELETE)
            and self._hashes[key_hash % RECENT_KEYS] == key_hash and write.op != Op.MISS
            and 0 < write.unix_s - record.unix_s < MAX_DISORDER_S
        )


cdef int push(AccessBatch batch, double now_s, Record* record, const char* key) except -1:
    return batch.push(
        now_s, record.op, record.db, key, record.key_length, slot_of(key, record.key_length),
        record.size_bytes, record.ttl_s,
    )


cdef int push_held(AccessBatch batch, double now_s, tuple held) except -1:
    cdef Record record = held[1]
    return push(batch, now_s, &record, <bytes>held[2])
