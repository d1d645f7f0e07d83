cdef struct State:
    double debt  # the machine's own; zero for a key that it has never seen
    bint out

cdef class Machine:
    cdef void read(self, State* state, double miss_cost, double write_cost) noexcept
    cdef void write(self, State* state, double miss_cost, double write_cost) noexcept
