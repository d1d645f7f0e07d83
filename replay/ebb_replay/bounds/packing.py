"""Choose the most valuable gaps that fit in a cache together, by min-cost flow.

The construction is FOO, from Berger, Beckmann and Harchol-Balter, "Practical Bounds on Optimal
Caching with Variable Object Sizes". A gap's bytes travel from its start to its end, either free
along a chain of steps as wide as the cache, or by an arc of their own that forfeits its value.
The flow may split an object, so it overrates any real cache. Dropping the split gaps and refilling
greedily gives a schedule that a cache could follow. With equal sizes nothing is split.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ebb_replay.simulation.run import SimulationError

Integers = NDArray[np.int64]
Floats = NDArray[np.float64]

# The solver takes whole costs. Rounding to this many units for the mean byte errs by 1e-10.
_MEAN_UNIT_COST = 1e10
_TIE_BREAK = 1e-7
_FIRST_STEPS = 64
_MAX_INTEGER = 2.0**61


class NoSolverError(SimulationError):
    pass


@dataclass(frozen=True)
class Gaps:
    """Keeping one takes its size from each step in `range(start, stop)`, and earns its value."""

    starts: Integers
    stops: Integers
    sizes: Integers
    values: Floats

    def only(self, chosen: NDArray[np.bool_]) -> "Gaps":
        return Gaps(*(column[chosen] for column in vars(self).values()))

    def load(self, steps: int) -> Integers:
        changes = np.zeros(steps + 1, np.int64)
        np.add.at(changes, self.starts, self.sizes)
        np.subtract.at(changes, self.stops, self.sizes)
        return np.cumsum(changes[:-1])


def pack(gaps: Gaps, room: Integers) -> tuple[Floats, NDArray[np.bool_]]:
    """The share of each gap that the flow keeps, and the gaps that a real cache can keep."""
    if gaps.sizes.sum(dtype=float) > _MAX_INTEGER:
        raise SimulationError("The trace's sizes add up to more than the solver can count.")
    gaps, room = _tight_steps(gaps, room)
    shares, kept = np.ones(len(gaps.sizes)), np.ones(len(gaps.sizes), np.bool_)
    contended = (gaps.starts < gaps.stops) & (gaps.sizes > 0)
    if contended.any():
        gaps = gaps.only(contended)
        unit = np.gcd.reduce(gaps.sizes)
        gaps, room = Gaps(gaps.starts, gaps.stops, gaps.sizes // unit, gaps.values), room // unit
        shares[contended] = flowed = _flow(gaps, room)
        kept[contended] = _round(gaps, room, flowed / gaps.sizes)
        shares[contended] /= gaps.sizes
    return shares, kept


def _tight_steps(gaps: Gaps, room: Integers) -> tuple[Gaps, Integers]:
    """Leave out each step that cannot overflow, or that a neighbour's limit covers."""
    gaps, room = _on_steps(gaps, room, gaps.load(len(room)) > room)
    if len(room) and room.min() == room.max():
        # The load peaks only where a start is followed by a stop.
        spanning = gaps.only(gaps.starts < gaps.stops)
        started = np.cumsum(np.bincount(spanning.starts, minlength=len(room)))
        lasts = np.unique(spanning.stops - 1)
        peaks = np.zeros(len(room), np.bool_)
        peaks[lasts[np.diff(started[lasts], prepend=0) > 0]] = True
        return _on_steps(gaps, room, peaks)
    return gaps, room


def _on_steps(gaps: Gaps, room: Integers, chosen: NDArray[np.bool_]) -> tuple[Gaps, Integers]:
    before = np.concatenate([[0], np.cumsum(chosen)])
    return Gaps(before[gaps.starts], before[gaps.stops], gaps.sizes, gaps.values), room[chosen]


def _new_solver() -> Any:
    try:
        from ortools.graph.python import min_cost_flow
    except ImportError:
        raise NoSolverError(
            "cost-foo, elastic-opt and rw-opt need OR-Tools. In a clone: pip install '.[bounds]'"
        ) from None
    return min_cost_flow.SimpleMinCostFlow()


def _flow(gaps: Gaps, room: Integers) -> Integers:
    """How much of each gap is kept.

    The solver's time grows with the square of the chain's length, and few steps end up full. So we
    enforce only some, and add the worst overflow between each two until there is none.
    """
    # Among gaps of equal worth, favour the short: arbitrary choices would overflow somewhere new.
    lengths = (gaps.stops - gaps.starts) / len(room)
    gaps = replace(gaps, values=gaps.values * (1 - _TIE_BREAK * lengths))
    enforced = np.zeros(len(room), np.bool_)
    enforced[:: max(len(room) // _FIRST_STEPS, 1)] = True
    while True:
        coarse, coarse_room = _on_steps(gaps, room, enforced)
        held, crossing = gaps.sizes.copy(), coarse.starts < coarse.stops
        if crossing.any():
            held[crossing] = _solve(coarse.only(crossing), coarse_room)
        overflow = replace(gaps, sizes=held).load(len(room)) - room
        over = np.flatnonzero(overflow > 0)
        if not len(over):
            return held
        over = over[np.argsort(-overflow[over], kind="stable")]
        enforced[over[np.unique(np.cumsum(enforced)[over], return_index=True)[1]]] = True


def _solve(gaps: Gaps, room: Integers) -> Integers:
    nodes = np.arange(len(room) + 1)
    supplies = np.diff(gaps.load(len(room)), prepend=0, append=0)
    densities = gaps.values / gaps.values.max() / gaps.sizes
    mean = np.average(densities, weights=gaps.sizes)
    scale = min(_MEAN_UNIT_COST / mean, _MAX_INTEGER / len(nodes) / densities.max())
    while True:
        solver, costs = _new_solver(), np.ceil(densities * scale).astype(np.int64)
        add_arcs = solver.add_arcs_with_capacity_and_unit_cost
        add_arcs(nodes[:-1], nodes[1:], room, np.zeros_like(room))
        own_arcs = add_arcs(gaps.starts, gaps.stops, gaps.sizes, costs)
        solver.set_nodes_supplies(nodes, supplies)
        status = solver.solve()
        if status == solver.OPTIMAL:
            held: Integers = gaps.sizes - solver.flows(own_arcs)
            return held
        if status != solver.BAD_COST_RANGE or costs.max() <= 1:
            raise SimulationError(f"The min-cost flow solver gave up: {status.name}.")
        scale /= 16  # its node prices overflowed, which cannot be foreseen


def _round(gaps: Gaps, room: Integers, shares: Floats) -> NDArray[np.bool_]:
    kept: NDArray[np.bool_] = shares == 1
    spare = room - gaps.only(kept).load(len(room))
    left = np.flatnonzero(~kept & (gaps.sizes <= spare[gaps.starts]))
    for gap in left[np.lexsort((-gaps.values[left] / gaps.sizes[left], -shares[left]))]:
        span = spare[gaps.starts[gap] : gaps.stops[gap]]
        if span.min() >= gaps.sizes[gap]:
            span -= gaps.sizes[gap]
            kept[gap] = True
    return kept
