# A queue of a key table's entries. Its ends link to entry 0, whose own links mean nothing.

from libc.stdint cimport uint32_t

from ebb_policy.tables.key_table cimport Entry

cdef struct Queue:
    uint32_t oldest
    uint32_t newest

cdef inline void join(Queue* queue, Entry* entries, uint32_t index) noexcept:
    entries[index].newer = 0
    entries[index].older = queue.newest
    entries[queue.newest].newer = index
    queue.newest = index
    if not queue.oldest:
        queue.oldest = index

cdef inline void leave(Queue* queue, Entry* entries, uint32_t index) noexcept:
    cdef uint32_t older = entries[index].older, newer = entries[index].newer
    entries[older].newer = newer
    entries[newer].older = older
    if not older:
        queue.oldest = newer
    if not newer:
        queue.newest = older
