"""The rule that moves one key between "in", where writes cost, and "out", where reads do."""


cdef class Machine:
    """Holds no state of its own. This one leaves every key in."""

    cdef void read(self, State* state, double miss_cost, double write_cost) noexcept:
        pass

    cdef void write(self, State* state, double miss_cost, double write_cost) noexcept:
        pass
