# cython: cdivision=True
"""Learn, for each kind of key, the share λ of its break-even time that costs least.

A key's kind is how often it was requested lately, by a fast and a slow counter, with its
break-even time and key class. For each kind we estimate the chance of a return at each age, and
keep the key up to the age where expected savings less rent peak. A kind with little data leans
on all keys with the same counters, and those on a prior that favours a moderate λ.
A busy key gets a least λ whatever was learned, which bounds the worst case (docs/policies.md).

Kumar, Lipcon, Purohit and Sarlos ("Linear Elastic Caching via Ski Rental") train a tree offline
on the same loss. This learns online, at O(1) per request.
"""

import binascii

cimport cython
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.math cimport expf
from libc.stdint cimport uint16_t, uint32_t

from ebb_policy.policies.base cimport RETURNED, TIMED_OUT, KeyView, TtlPolicy
from ebb_policy.policies.return_curve cimport (
    SAVED_WORDS, Curve, close_gap, is_sound, load_curve, octave, open_gap, save_curve, word_at,
)

cdef enum:
    MAX_CURVES = 4096  # past this, new kinds share one curve for each pair of counters
    PLACE_BITS = 13
    PLACES = 1 << 13
    SHARED = 1 << 8  # labels below this are parents

cdef enum:
    COUNTER_SCALE = 256  # a note holds a counter in fixed point
    MAX_COUNTER = 255
    SLOW_BREAKEVENS = 4  # the slow counter's time constant; the fast one's is 1/16 of it
    BUSY_COUNT = 4  # of the slow counter

cdef float LEAST_BUSY_LAMBDA = 0.125


cdef bytes checked_curves(text):
    cdef bytes saved
    cdef Py_ssize_t at, curve_bytes = SAVED_WORDS * 4
    try:
        saved = binascii.a2b_base64(text, strict_mode=True)
    except (TypeError, ValueError):
        raise ValueError("the learned curves are not base64 text") from None
    if len(saved) % curve_bytes or len(saved) > PLACES * curve_bytes:
        raise ValueError(f"the learned curves cannot be {len(saved)} bytes long")
    for at in range(0, len(saved), curve_bytes):
        if not is_sound(<const unsigned char*>saved + at):
            raise ValueError(f"learned curve {at // curve_bytes} has a count out of range")
    return saved


cdef inline double count(uint16_t* note, double decay, bint requested) noexcept:
    cdef double value = min(note[0] / <double>COUNTER_SCALE * decay + requested, <double>MAX_COUNTER)
    note[0] = <uint16_t>(value * <double>COUNTER_SCALE + 0.5)
    return value


@cython.final
cdef class Adaptive(TtlPolicy):
    """Notes A and B are the fast and slow counters. Note C is the place of the open gap's curve."""

    cdef Curve* _curves[PLACES]
    cdef int _count

    def __cinit__(self):
        self.memory_bytes = sizeof(Adaptive)

    def __dealloc__(self):
        for place in range(PLACES):
            PyMem_Free(self._curves[place])

    cpdef double choose_ttl_s(self, KeyView key) except? -1:
        cdef double pace = 1 / key.breakeven_s
        cdef float decay = expf(-min(key.idle_s * pace / <double>SLOW_BREAKEVENS, 16.0))
        cdef double fast = <double>decay * decay
        fast *= fast
        fast *= fast
        fast = count(&key.note_a, fast * fast, key.requested)
        cdef double slow = count(&key.note_b, decay, key.requested)
        if not key.requested:
            return 0
        # Octaves of the fast counter, and thirds of an octave of the slow one.
        cdef uint32_t counters = octave(fast) << 5 | octave(slow * slow * slow)
        cdef uint32_t label = (
            counters | (1 + octave(key.breakeven_s * 1024) // 4) << 9 | <uint32_t>key.key_class << 24
        )
        cdef int place = self._place_of(label)
        if not self._curves[place]:
            if self._count >= MAX_CURVES:
                label = counters | SHARED
            parent = self._ensure(counters, NULL, key.now_s)
            place = self._ensure(label, self._curves[parent], key.now_s)
        key.note_c = place
        open_gap(self._curves[place], key.now_s, pace)
        cdef float least = LEAST_BUSY_LAMBDA * (slow >= <double>BUSY_COUNT)
        return max(self._curves[place].best_lambda, least) * key.breakeven_s

    cpdef double watch_s(self, KeyView key) except? -1:
        # A ghost pays rent too: a break-even time per KB of value costs under a tenth of a miss.
        return max(1.5 * key.ttl_s, min(max(key.size_bytes / 1000, 0.5), 16.0) * key.breakeven_s)

    cpdef void learn(self, KeyView key, int ending) except *:
        if ending != TIMED_OUT:
            close_gap(self._curves[key.note_c], key.idle_s / key.breakeven_s, ending == RETURNED)

    def learned(self):
        cdef bytearray saved = bytearray(self._count * SAVED_WORDS * 4)
        cdef unsigned char* out = saved
        cdef int place
        for place in range(PLACES):
            if self._curves[place]:
                save_curve(self._curves[place], out)
                out += SAVED_WORDS * 4
        return {"curves": binascii.b2a_base64(saved, newline=False).decode("ascii")}

    def restore(self, state, class_numbers, double now_s):
        """Curves are added or overwritten and never freed, as ghosts hold their places."""
        cdef bytes saved = checked_curves(state.get("curves"))
        cdef const unsigned char* text = saved
        cdef Py_ssize_t at
        cdef uint32_t label
        cdef int place
        for at in range(0, len(saved), SAVED_WORDS * 4):
            label = word_at(text + at, 0)
            if label < SHARED:
                place = self._ensure(label, NULL, now_s)
                load_curve(self._curves[place], text + at)
        for at in range(0, len(saved), SAVED_WORDS * 4):
            label = word_at(text + at, 0)
            if label < SHARED or label >> 24 not in class_numbers:
                continue
            label = label & 0xFFFFFFU | <uint32_t>class_numbers[label >> 24] << 24
            if label >= SHARED and (
                self._count < MAX_CURVES + 2 * SHARED or self._curves[self._place_of(label)]
            ):
                place = self._ensure(label & (SHARED - 1), NULL, now_s)
                place = self._ensure(label, self._curves[place], now_s)
                load_curve(self._curves[place], text + at)

    cdef int _place_of(self, uint32_t label) noexcept:
        cdef int place = <uint32_t>(label * 0x9E3779B1U) >> (32 - PLACE_BITS)
        while self._curves[place] and self._curves[place].label != label:
            place = (place + 1) & (PLACES - 1)
        return place

    cdef int _ensure(self, uint32_t label, Curve* parent, double now_s) except -1:
        cdef int place = self._place_of(label)
        cdef Curve* curve
        if not self._curves[place]:
            curve = <Curve*>PyMem_Calloc(1, sizeof(Curve))
            if curve == NULL:
                raise MemoryError
            curve.label = label
            curve.parent = parent
            curve.aged_at_s = curve.halved_at_s = now_s
            self._curves[place] = curve
            self._count += 1
            self.memory_bytes += sizeof(Curve)
        return place
