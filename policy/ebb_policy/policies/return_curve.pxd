from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy

cdef enum:
    AGES = 26

cdef struct Curve:
    uint32_t label
    float best_lambda
    Curve* parent
    float unaged  # gaps opened since the last refresh
    float opened  # gaps opened in all, up to a limit
    float since_halving
    double aged_at_s
    double halved_at_s
    # By age. Only `reached`, `returns` and `exits` are evidence: the chances follow from them.
    float nearing[AGES]
    float reached[AGES]
    float returns[AGES]
    float exits[AGES]
    float return_chance[AGES]
    float exit_chance[AGES]

cdef void open_gap(Curve* curve, double now_s, double breakeven_s) noexcept
cdef void close_gap(Curve* curve, double age, bint returned) noexcept

cdef inline int octave(double value) noexcept:
    # floor(log2(value)) for a positive value, read from its exponent.
    cdef uint64_t bits
    memcpy(&bits, &value, sizeof(bits))
    return <int>(bits >> 52) - 1023
