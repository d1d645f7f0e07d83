"""The least that misses and write hits can cost under a capacity, by minimum-cost flow.

Theorem 4 of "Caching with Dual Costs" (Dasgupta, Kumar and Sarlos). Their graph has an arc for
every pair of reads. Ours has two arcs a read: keeping a key until its next read saves a miss less
the writes between, and the capacity flows along the trace, through such stays or past them. We also
let a miss go unstored, as some policies do. With equal sizes and no TTLs the result is exact.
Otherwise it is a lower bound, as part of an object may stay and any read may renew a TTL.
"""

import numpy as np

from ebb_policy.batch import Op
from ebb_replay.bounds.packing import Floats, Gaps, Integers, pack
from ebb_replay.bounds.read_write.base import PricedTrace


def plan_optimum(trace: PricedTrace, capacity_bytes: int) -> Floats:
    starts, ends, savings, stay_of_row = _stays(trace)
    sizes = trace.size_bytes[starts]
    useful = (savings > 0) & (sizes <= capacity_bytes)
    # The last share is for the rows that lie in no stay.
    shares = np.zeros(len(useful) + 1)
    if useful.any():
        stays = Gaps(starts, ends, sizes, savings).only(useful)
        room = np.full(len(trace.keys), capacity_bytes)
        shares[np.flatnonzero(useful)], _ = pack(stays, room)
    return shares[stay_of_row]


def _stays(trace: PricedTrace) -> tuple[Integers, Integers, Floats, Integers]:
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
