"""A key changes state once the best schedule in hindsight would have changed it too.

"Work" of the paper on dual cost caching (see gate.pyx): the work function algorithm on two states.
Only the difference between the two work functions matters. `debt` is that difference, shifted to
run from zero, where the key comes in, to a miss plus a write, where it goes out.
"""

from ebb_policy.readwrite.machine cimport Machine, State, reaches


cdef class Work(Machine):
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
