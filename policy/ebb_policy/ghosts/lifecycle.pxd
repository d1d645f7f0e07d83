from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from ebb_policy.ghosts.eviction_order cimport EvictionOrder
from ebb_policy.ghosts.record cimport Ghost
from ebb_policy.ghosts.table cimport GhostTable
from ebb_policy.ghosts.timer_wheel cimport TimerWheel
from ebb_policy.ghosts.totals cimport Totals
from ebb_policy.policies.base cimport KeyView, TtlPolicy

cdef enum:
    MAX_TTL_S = 10 * 365 * 86400

cdef class Lifecycle(Totals):
    cdef public int64_t key_overhead_bytes
    cdef public bint count_key_bytes
    cdef readonly TtlPolicy policy
    cdef KeyView _view
    cdef GhostTable _table
    cdef TimerWheel _timers
    cdef EvictionOrder _order
    cdef uint32_t _unstored
    cdef bint _evict_on_deadline
    cdef bint _started
    cdef double _origin_s

    cdef int64_t _taken_bytes(self, Ghost* ghost) noexcept
    cdef void _set_flags(self, Ghost* ghost, uint8_t flags) noexcept
    cdef KeyView _show(self, Ghost* ghost)
    cdef int _end_gap(self, Ghost* ghost, int ending) except -1
    cdef int _file(self, uint32_t number) except -1
    cdef int _forget(self, uint32_t number) except -1
    cdef int _pass_deadline(self, uint32_t number) except -1
    cdef int _settle(self, uint32_t number, uint64_t tick) except -1
    cdef double _since_origin(self, double now_s) except -1
    cdef int64_t _run_timers(self, double elapsed_s, int64_t budget) except -2
    cdef void _measure(self) noexcept
