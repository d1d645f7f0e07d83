"""The rules that move one key between "in", where writes cost, and "out", where reads do."""


cdef class Machine:
    """Holds no state of its own. This one leaves every key in."""

    cdef void read(self, State* state, double miss_cost, double write_cost) noexcept:
        pass

    cdef void write(self, State* state, double miss_cost, double write_cost) noexcept:
        pass


cdef inline bint reaches(double cost, double mark) noexcept:
    # Ten writes at a tenth of a miss must come to a miss, however they round.
    return cost >= mark * (1 - 1e-9)


cdef class Ski(Machine):
    """A key goes out once its writes since the last read have cost as much as a miss.

    "Ski" of the paper on dual cost caching (see gate.pyx). There a write costs no more than a miss,
    and one read brings a key back. We mirror the rule for dearer writes: the key returns once its
    reads since the last write have cost as much as a write.
    """

    cdef void read(self, State* state, double miss_cost, double write_cost) noexcept:
        state.debt += miss_cost
        if not state.out or reaches(state.debt, write_cost):
            state[0] = State(0, False)

    cdef void write(self, State* state, double miss_cost, double write_cost) noexcept:
        state.debt += write_cost
        if state.out or reaches(state.debt, miss_cost):
            state[0] = State(0, True)


cdef class Work(Machine):
    """A key changes state once the best schedule in hindsight would have changed it too.

    "Work" of the paper on dual cost caching (see gate.pyx): the work function algorithm on two
    states. Only the difference between the two work functions matters. `debt` is that difference,
    shifted to run from zero, where the key comes in, to a miss plus a write, where it goes out.
    """

    cdef void read(self, State* state, double miss_cost, double write_cost) noexcept:
        # Prices may have fallen since the debt was run up.
        state.debt = min(state.debt, miss_cost + write_cost)
        if reaches(miss_cost, state.debt):
            state[0] = State(0, False)
        else:
            state.debt -= miss_cost

    cdef void write(self, State* state, double miss_cost, double write_cost) noexcept:
        state.debt += write_cost
        if reaches(state.debt, miss_cost + write_cost):
            state[0] = State(miss_cost + write_cost, True)
