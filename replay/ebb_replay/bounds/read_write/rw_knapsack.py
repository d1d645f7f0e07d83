"""Cache, for the whole trace, the keys whose reads cost the most beyond their writes.

"Knapsack" of "Caching with Dual Costs" (Dasgupta, Kumar and Sarlos). It knows the future but is no
bound. We rank by worth per byte of a key's largest size, and a chosen key must still be brought in.
"""

import math

import numpy as np

from ebb_policy.batch import Op
from ebb_replay.bounds.read_write.base import Floats, PricedTrace


def plan_knapsack(trace: PricedTrace, capacity_bytes: int) -> Floats:
    worth = np.bincount(trace.keys, np.where(trace.ops == Op.READ, trace.costs, -trace.costs))
    sizes = np.zeros(len(worth), np.int64)
    np.maximum.at(sizes, trace.keys, trace.size_bytes)
    chosen = np.zeros(len(worth), bool)
    for key in np.argsort(-worth / np.maximum(sizes, 1), kind="stable"):
        if worth[key] > 0 and sizes[key] <= capacity_bytes:
            chosen[key] = True
            capacity_bytes -= int(sizes[key])

    cached = np.zeros(len(trace.keys))
    expires_s = np.full(len(worth), -math.inf)
    for row in np.flatnonzero(chosen[trace.keys]):
        key, op, at_s, ttl_s = trace.keys[row], trace.ops[row], trace.at_s[row], trace.ttl_s[row]
        cached[row] = held = at_s < expires_s[key]
        if op == Op.DELETE:
            expires_s[key] = -math.inf
        elif (held or trace.writes_store) if op == Op.WRITE else not held:
            expires_s[key] = at_s + ttl_s if ttl_s > 0 else math.inf
    return cached
