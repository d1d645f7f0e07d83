"""What the proxy needs to rank in another process: batches as bytes, and guarded evictions."""

from libc.stdint cimport uint16_t, uint32_t
from libc.string cimport memcpy

from ebb_policy.batch cimport Access, AccessBatch
from ebb_policy.ghosts.record cimport PINNED, STORED, Ghost, is_owed
from ebb_policy.virtual_cache cimport VirtualCache


def pack(AccessBatch batch not None):
    if not batch.count:
        return b"", b""
    return (<char*>batch.accesses)[:batch.count * sizeof(Access)], batch.keys[:batch.key_bytes]


def unpack(bytes accesses not None, bytes keys not None):
    cdef Access access
    cdef size_t at
    rows = []
    for at in range(len(accesses) // sizeof(Access)):
        memcpy(&access, <char*>accesses + at * sizeof(Access), sizeof(Access))
        key = keys[access.key_offset:access.key_offset + access.key_length]
        rows.append((access.op, access.db, key, access.key_hash, access.size_bytes))
    return rows


def mark_time(VirtualCache cache not None):
    return cache._raise_fence()


def claim(VirtualCache cache not None, uint16_t db, bytes key not None, double unused_since_s):
    cdef uint32_t number = cache._find_name(db, key)
    if not number:
        return None
    cdef Ghost* ghost = cache._table.at(number)
    if ghost.flags & PINNED or not ghost.flags & STORED:
        return None
    if is_owed(ghost) or ghost.used_s >= unused_since_s or (
        ghost.used_s > max(cache._elapsed_s, cache._fence_s) - cache._min_ttl_s
    ):
        return 0
    size_bytes = max(cache._taken_bytes(ghost), 1)
    cache.evictions += 1
    cache._unstore(number)
    return size_bytes
