"""The least that misses and write hits can cost under a capacity, by minimum-cost flow.

Theorem 4 of "Caching with Dual Costs" (Dasgupta, Kumar and Sarlos). Their graph has an arc for
every pair of reads. Ours has two arcs a read: keeping a key until its next read saves a miss less
the writes between, and the capacity flows along the trace, through such stays or past them. We also
let a miss go unstored, as some policies do. With equal sizes and no TTLs the result is exact.
Otherwise it is a lower bound, as part of an object may stay and any read may renew a TTL.
"""

import numpy as np
from numpy.typing import NDArray

from ebb_policy.batch import Op
from ebb_replay.bounds.read_write import Floats, PricedTrace
from ebb_replay.simulation.run import SimulationError

Rows = NDArray[np.int64]

# The solver takes whole costs. This many steps reach the best saving per byte.
_COST_STEPS = 2**32


def plan_optimum(trace: PricedTrace, capacity_bytes: int) -> Floats:
    starts, ends, savings, stay_of_row = _stays(trace)
    sizes = trace.size_bytes[starts]
    useful = (savings > 0) & (sizes <= capacity_bytes)
    # The last share is for the rows that lie in no stay.
    shares = np.append(useful, False).astype(float)
    contested = np.flatnonzero(useful & (sizes > 0))
    if len(contested):
        shares[contested] = _share_out(
            starts[contested], ends[contested], sizes[contested], savings[contested], capacity_bytes
        )
    return shares[stay_of_row]


def _stays(trace: PricedTrace) -> tuple[Rows, Rows, Floats, Rows]:
    """Each span from a row that can store a key to its next read, and the span that a row is in."""
    starts: list[int] = []
    ends, savings = [], []
    stay_of_row = np.full(len(trace.keys), -1)
    since: dict[int, list[int]] = {}
    costs = trace.costs.tolist()
    expires_s: dict[int, float] = {}
    ttl_ends_s = np.where(trace.ttl_s > 0, trace.at_s + trace.ttl_s, np.inf).tolist()
    rows = zip(trace.keys.tolist(), trace.ops.tolist(), trace.at_s.tolist(), strict=True)
    for row, (key, op, at_s) in enumerate(rows):
        if key in since and expires_s[key] <= at_s:
            del since[key]
        # A read renews the TTL only if it misses, so a bound must assume the later end.
        kept_s = expires_s[key] if op == Op.READ and key in since else -np.inf
        expires_s[key] = max(kept_s, ttl_ends_s[row])
        if op == Op.DELETE:
            since.pop(key, None)
        elif op == Op.WRITE and not trace.writes_store:
            since.get(key, []).append(row)
        else:
            if op == Op.READ and key in since:
                start, *writes = since[key]
                for inside in (*writes, row):
                    stay_of_row[inside] = len(starts)
                starts.append(start)
                ends.append(row)
                savings.append(costs[row] - sum(costs[write] for write in writes))
            # Where a write stores, it is cheapest to have dropped the key before it.
            since[key] = [row]
    return np.array(starts, np.int64), np.array(ends, np.int64), np.array(savings), stay_of_row


def _share_out(starts: Rows, ends: Rows, sizes: Rows, savings: Floats, capacity: int) -> Floats:
    try:
        from ortools.graph.python.min_cost_flow import SimpleMinCostFlow
    except ImportError:
        raise SimulationError("rw-opt needs OR-Tools: pip install 'ebbcache[bounds]'") from None

    # No choice of objects fills less than a whole unit, and equal sizes then make the flow whole.
    unit = int(np.gcd.reduce(sizes))
    sizes, capacity = sizes // unit, capacity // unit
    node_of_row = _nodes(starts, ends, sizes, capacity)
    tails, heads, last = node_of_row[starts], node_of_row[ends], int(node_of_row[-1])
    shares = np.ones(len(sizes))
    crowded = np.flatnonzero(tails < heads)
    if not len(crowded):
        return shares
    tails, heads, sizes = tails[crowded], heads[crowded], sizes[crowded]
    worth = savings[crowded] / sizes
    prices = np.ceil(worth / worth.max() * _COST_STEPS).astype(np.int64)
    prices //= np.gcd.reduce(prices)  # the solver makes a pass for every few bits

    # Each stay's bytes enter at its start and leave at its end. They travel through the cache for
    # nothing, or around it at the price of the saving forgone.
    flow, steps = SimpleMinCostFlow(), np.arange(last)
    around = flow.add_arcs_with_capacity_and_unit_cost(tails, heads, sizes, prices)
    flow.add_arcs_with_capacity_and_unit_cost(
        steps, steps + 1, np.full(last, capacity), np.zeros(last, np.int64)
    )
    supplies = np.zeros(last + 1, np.int64)
    np.add.at(supplies, tails, sizes)
    np.add.at(supplies, heads, -sizes)
    flow.set_nodes_supplies(np.arange(last + 1), supplies)
    if (status := flow.solve()) != flow.OPTIMAL:
        raise SimulationError(f"The solver gave up on rw-opt ({status.name}). Try a shorter trace.")
    shares[crowded] = 1 - flow.flows(around) / sizes
    return shares


def _nodes(starts: Rows, ends: Rows, sizes: Rows, capacity: int) -> Rows:
    """Only a peak at which the stays would overflow constrains them. Rows between share a node."""
    change = np.zeros(ends.max() + 1, np.int64)
    np.add.at(change, starts, sizes)
    np.add.at(change, ends, -sizes)
    events = np.union1d(starts, ends)
    peaks = events[:-1][np.isin(events[:-1], starts) & np.isin(events[1:], ends)]
    tight = peaks[np.cumsum(change)[peaks] > capacity]
    return np.searchsorted(tight, np.arange(len(change))).astype(np.int64)
