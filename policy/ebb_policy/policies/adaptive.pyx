# cython: auto_pickle=False, cdivision=True
"""Learn, for each kind of key, the share λ of its break-even time that costs least.

A key's kind is how often it was requested lately, by a fast and a slow counter, with its size,
break-even time and key class. For each kind we estimate the chance of a return at each age, and
keep the key up to the age where expected savings less rent peak. A kind with little data leans
on all keys with the same counters, and those on a prior that favours a moderate λ.

Kumar, Lipcon, Purohit and Sarlos ("Linear Elastic Caching via Ski Rental") train a tree offline
on the same loss. This learns online, at O(1) per request.
"""

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.math cimport expf, log2f
from libc.stdint cimport uint16_t, uint32_t

from ebb_policy.policies.base cimport RETURNED, TIMED_OUT, KeyView, TtlPolicy

cdef double P[16]
P[:] = [1, 16, 2, 2, 0.5, 0.34, 20, 10, 1.1, 0.5, 2048, 16, 1, 0, 0, 0]
def tune(i, v): P[i] = v

cdef enum:
    BINS = 26
    MAX_KINDS = 8192
    INDEX_SIZE = 2 * 8192
    COUNTER_ONE = 256

cdef float EDGE[BINS + 1]
cdef float WIDTH[BINS]
cdef float STAGE[BINS]
for age in range(BINS):
    EDGE[age + 1] = 4 * 2.0 ** ((age + 1 - BINS) / 2.0)
    WIDTH[age] = EDGE[age + 1] - EDGE[age]
    STAGE[age] = WIDTH[age] / 2 + (WIDTH[age - 1] / 2 if age else 0)

cdef struct Kind:
    uint32_t label
    Kind* parent
    float best
    float fresh
    float total
    float since_halving
    double aged_at_s
    double halved_at_s
    float younger[BINS]
    float reached[BINS]
    float returns[BINS]
    float exits[BINS]
    float return_chance[BINS]
    float exit_chance[BINS]


cdef void estimate(Kind* kind) noexcept:
    cdef float waiting = 1, saving = 0, best_saving = 0, at_risk, back, gone, weight
    cdef int age
    kind.best = 0
    for age in range(BINS):
        if kind.parent:
            weight = P[6]
            back = kind.parent.return_chance[age]
            gone = kind.parent.exit_chance[age]
        else:
            weight = P[7]
            back = min(0.5, WIDTH[age] * (P[8] if EDGE[age] < P[9] else 0.5))
            gone = 0
        at_risk = max(kind.reached[age] * waiting, kind.returns[age] + kind.exits[age]) + weight
        back = kind.return_chance[age] = (kind.returns[age] + weight * back) / at_risk
        gone = kind.exit_chance[age] = (kind.exits[age] + weight * gone) / at_risk
        saving += waiting * (back - WIDTH[age] * (1 - (back + gone) / 2))
        waiting = max(waiting * (1 - back - gone), P[13])
        if saving > best_saving:
            best_saving = saving
            kind.best = EDGE[age + 1]


cdef void halve(Kind* kind, double now_s, double breakeven_s) noexcept:
    cdef int age
    if kind.since_halving < P[10] or (now_s - kind.halved_at_s < P[12] * breakeven_s and kind.since_halving < 1e6):
        return
    kind.since_halving = 0
    kind.halved_at_s = now_s
    for age in range(BINS):
        kind.reached[age] /= 2
        kind.returns[age] /= 2
        kind.exits[age] /= 2


cdef void refresh(Kind* kind, double now_s, double breakeven_s) noexcept:
    cdef float step = (now_s - kind.aged_at_s) / breakeven_s, moved = kind.fresh - 1
    cdef int age
    for age in range(BINS):
        kind.younger[age] += moved
        moved = kind.younger[age] * step / (step + STAGE[age])
        kind.younger[age] -= moved
        kind.reached[age] += moved
        kind.parent.reached[age] += moved
    kind.younger[0] += 1
    kind.total += kind.fresh
    kind.since_halving += kind.fresh
    kind.parent.since_halving += kind.fresh
    kind.fresh = 0
    kind.aged_at_s = now_s
    halve(kind.parent, now_s, breakeven_s)
    halve(kind, now_s, breakeven_s)
    estimate(kind.parent)
    estimate(kind)


cdef class Adaptive(TtlPolicy):
    cdef Kind* _kinds[INDEX_SIZE]
    cdef int _count

    def __dealloc__(self):
        for index in range(INDEX_SIZE):
            PyMem_Free(self._kinds[index])

    cdef int _place_of(self, uint32_t label) except -1:
        cdef int place = <uint32_t>(label * 0x9E3779B1U) >> 18
        while self._kinds[place] and self._kinds[place].label != label:
            place = (place + 1) % INDEX_SIZE
        if not self._kinds[place]:
            self._kinds[place] = <Kind*>PyMem_Calloc(1, sizeof(Kind))
            self._kinds[place].label = label
            self._count += 1
            self.memory_bytes += sizeof(Kind)
        return place

    cpdef double choose_ttl_s(self, KeyView key) except? -1:
        cdef float idle = key.idle_s / key.breakeven_s
        cdef float fast = min(255.0, key.note_a / <float>COUNTER_ONE * expf(-idle / P[0]) + key.requested)
        cdef float slow = min(255.0, key.note_b / <float>COUNTER_ONE * expf(-idle / P[1]) + key.requested)
        key.note_a = <uint16_t>(fast * <float>COUNTER_ONE + 0.5)
        key.note_b = <uint16_t>(slow * <float>COUNTER_ONE + 0.5)
        if not key.requested:
            return 0
        cdef uint32_t counters = <int>(P[2] * log2f(fast)) << 5 | <int>(P[3] * log2f(slow))
        if P[14] and slow > 1:
            counters |= min(3, 1 + <int>max(0.0, -log2f(idle + 1e-9) / P[14])) << 10
        cdef uint32_t label = counters | (1 + <int>(P[4] * log2f(key.breakeven_s * 1024))) << 12 | <int>(P[5] * log2f(key.size_bytes)) << 18 | key.key_class << 24
        key.note_c = self._place_of(label)
        cdef Kind* kind = self._kinds[key.note_c]
        if not kind.parent:
            kind.parent = self._kinds[self._place_of(counters)]
            kind.aged_at_s = kind.halved_at_s = key.now_s
        kind.fresh += 1
        if kind.fresh >= min(64.0, kind.total / 32):
            refresh(kind, key.now_s, key.breakeven_s)
        return kind.best * key.breakeven_s

    cpdef double watch_s(self, KeyView key) except? -1:
        return max(1.5 * key.ttl_s, min(max(key.size_bytes / 1000, 0.5), P[11]) * key.breakeven_s)

    cpdef void learn(self, KeyView key, int ending) except *:
        cdef float idle = key.idle_s / key.breakeven_s
        if ending == TIMED_OUT or idle >= EDGE[BINS]:
            return
        cdef Kind* kind = self._kinds[key.note_c]
        cdef int age = 0 if idle < EDGE[1] else min(BINS - 1, <int>(2 * log2f(idle / 4) + <int>BINS))
        if ending == RETURNED:
            kind.returns[age] += 1
            kind.parent.returns[age] += 1
        else:
            kind.exits[age] += 1
            kind.parent.exits[age] += 1
