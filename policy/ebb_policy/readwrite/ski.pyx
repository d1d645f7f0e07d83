"""A key goes out once its writes since the last read have cost as much as a miss.

"Ski" of the paper on dual cost caching (see gate.pyx). There a write costs no more than a miss, and
one read brings a key back. We mirror the rule for dearer writes: the key returns once its reads
since the last write have cost as much as a write.
"""

from ebb_policy.readwrite.machine cimport Machine, State, reaches


cdef class Ski(Machine):
    cdef void read(self, State* state, double miss_cost, double write_cost) noexcept:
        state.debt += miss_cost
        if not state.out or reaches(state.debt, write_cost):
            state[0] = State(0, False)

    cdef void write(self, State* state, double miss_cost, double write_cost) noexcept:
        state.debt += write_cost
        if state.out or reaches(state.debt, miss_cost):
            state[0] = State(0, True)
