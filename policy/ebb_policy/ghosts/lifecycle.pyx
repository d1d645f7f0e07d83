# cython: cdivision=True
"""What time does to a ghost: its deadline passes, the policy stops watching, it is forgotten.

A ghost is on at most two rings. Its timer is set for the next of those events or for the end of
the application's TTL. Its queue is its shard's eviction order while it is stored, and else the
line of unstored ghosts, which give way when the table is full.
"""

from libc.math cimport isfinite
from libc.stdint cimport UINT64_MAX

from ebb_policy.batch cimport hash_key
from ebb_policy.ghosts.record cimport (
    AWAITED, LIVE, PINNED, QUEUE, STORED, TICKS_PER_S, TIMER, WATCHED, WRITTEN, deadline_tick,
    expiry_tick, leading_zeros, tick_after,
)
from ebb_policy.policies.base cimport INTERRUPTED, TIMED_OUT

cdef double FILL_WINDOW_S = 300
cdef double MAX_ELAPSED_S = 1e14  # keeps every tick within the wheel's 60 bits


cdef class Lifecycle(Totals):
    def __cinit__(self):
        self._view = KeyView()
        self._miss_times = MissTimes()
        self._table = GhostTable()
        self._timers = TimerWheel(self._table)
        self._order = EvictionOrder(self._table)
        self._unstored = self._table.add_rings(1)

    @property
    def now_s(self):
        return self._origin_s + self._elapsed_s

    @property
    def ghosts(self):
        return self._table.count

    cdef double _time_cost(self, Ghost* ghost) noexcept:
        cdef uint64_t key_hash = hash_key(
            self._table.keys.text(ghost.key), self._table.keys.length(ghost.key), ghost.db,
            self._table.seed,
        )
        return self._miss_times.cost_of(self._tariff, ghost.key_class, key_hash)

    cdef int _forget(self, uint32_t number) except -1:
        cdef Ghost* ghost = self._table.at(number)
        self._end_gap(ghost, INTERRUPTED)
        self._count_key(ghost, self._taken_bytes(ghost), -1)
        self._table.remove(number)
        return 0

    cdef int _pass_deadline(self, uint32_t number) except -1:
        cdef Ghost* ghost = self._table.at(number)
        cdef uint8_t lost = LIVE | WRITTEN
        if self._evict_on_deadline and ghost.flags & STORED:
            lost |= STORED
            self.evictions += 1
        self._set_flags(ghost, ghost.flags & ~lost)
        return self._file(number)

    cdef int _settle(self, uint32_t number, uint64_t tick) except -1:
        """Apply all that is due by `tick` and set the next timer. False if the ghost is gone."""
        cdef Ghost* ghost = self._table.at(number)
        cdef uint64_t slack, due = UINT64_MAX
        cdef uint64_t expiry = expiry_tick(ghost) if ghost.expiry else UINT64_MAX
        if ghost.flags & AWAITED:
            due = tick_after(ghost.used_s + FILL_WINDOW_S)
        elif ghost.flags & LIVE:
            due = deadline_tick(ghost)
            if due <= tick or ghost.ttl_s == 0:
                self._pass_deadline(number)
                due = UINT64_MAX
        if ghost.flags & WATCHED and not ghost.flags & LIVE:
            watch_s = min(self.policy.watch_s(self._show(ghost)), <double>MAX_TTL_S)
            # Up to an eighth late, at a round tick, which the wheel reaches in fewer cascades.
            slack = (UINT64_MAX >> leading_zeros(tick_after(max(watch_s, 1e-3)))) >> 4
            due = (tick_after(ghost.used_s + watch_s) + slack) & ~slack
            if due <= tick:
                self._end_gap(ghost, TIMED_OUT)
                due = UINT64_MAX
        if min(due, expiry) <= tick or not ghost.flags & (STORED | LIVE | WATCHED | AWAITED):
            self._forget(number)
            return False
        if min(due, expiry) == UINT64_MAX:
            self._table.unlink(TIMER, number)
        else:
            self._timers.schedule(number, min(due, expiry))
        return True

    cdef double _since_origin(self, double now_s) except -1:
        if not isfinite(now_s):
            raise ValueError(f"a time must be a finite number of seconds, not {now_s}")
        if not self._started:
            self._started = True
            self._origin_s = now_s
        return min(max(now_s - self._origin_s, self._elapsed_s), MAX_ELAPSED_S)

    cdef int64_t _run_timers(self, double elapsed_s, int64_t budget) except -2:
        """Returns the budget left, or -1 if it ran out. Time then stops at the last timer run."""
        cdef uint64_t until_tick = <uint64_t>(elapsed_s * <double>TICKS_PER_S)
        cdef uint32_t number = self._timers.next_due(until_tick)
        while number:
            if budget <= 0:
                return -1
            budget -= 1
            self._pass_time(self._timers.tick / <double>TICKS_PER_S)
            self._settle(number, self._timers.tick)
            number = self._timers.next_due(until_tick)
        self._pass_time(elapsed_s)
        return max(budget, 0)
