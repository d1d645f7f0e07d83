"""What the clairvoyant read-write policies share: the priced trace, and a run that follows a plan.

The whole trace is held, at about 200 bytes a row while a plan is made.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ebb_policy.batch import AccessBatch, Op
from ebb_replay.chunk import Chunk
from ebb_replay.simulation.fixed import FixedRun
from ebb_replay.simulation.run import Result, Run, Setup, SimulationError

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class PricedTrace:
    at_s: Floats
    keys: NDArray[np.int64]
    """Numbered from zero."""
    ops: NDArray[np.uint8]
    size_bytes: NDArray[np.int64]
    ttl_s: Floats
    costs: Floats
    """Of a read if it misses, and of a write if it hits. Zero during the warm-up."""
    writes_store: bool


Planner = Callable[[PricedTrace, int], Floats]
"""Given a capacity, the share of each row's object that is cached when the row arrives."""


def price_trace(trace: Iterable[Chunk], setup: Setup) -> PricedTrace:
    tariff, overhead_bytes, count_key_bytes = setup.pricing()
    numbers: dict[bytes, int] = {}
    columns = []
    for chunk in trace:
        names = chunk.keys.to_pylist()
        ops = chunk.op_column()
        costs = [
            tariff.miss_cost(name, size) if is_read else tariff.write_cost(name)
            for name, size, is_read in zip(names, chunk.size_bytes, ops == Op.READ, strict=True)
        ]
        name_bytes = np.array([len(name) for name in names], np.int64) * count_key_bytes
        columns.append(
            (
                chunk.at_s,
                np.array([numbers.setdefault(name, len(numbers)) for name in names], np.int64),
                ops,
                chunk.size_bytes + overhead_bytes + name_bytes,
                chunk.ttl_column().astype(float),
                np.where(ops == Op.DELETE, 0.0, costs),
            )
        )
    if not numbers:
        raise SimulationError("The trace has no requests.")
    at_s, keys, ops, sizes, ttl_s, prices = map(np.concatenate, zip(*columns, strict=True))
    prices[at_s < at_s[0] + setup.simulator.warm_up] = 0
    return PricedTrace(
        at_s, keys, ops, sizes, ttl_s, prices, setup.simulator.write_model != "paper"
    )


class PlannedRun(Run):
    def __init__(
        self, policy: str, plan: Planner, trace: Iterable[Chunk], setup: Setup, capacity_bytes: int
    ) -> None:
        self._policy = policy
        self._rent = FixedRun("lru", setup, capacity_bytes)  # never fed: it only pays for its size
        self._rows = 0
        priced = price_trace(trace, setup)
        cached = plan(priced, capacity_bytes)
        reads = priced.ops == Op.READ
        misses, write_hits = reads * (1 - cached), (priced.ops == Op.WRITE) * cached
        each = [reads, misses, misses * priced.costs, write_hits, write_hits * priced.costs]
        self._totals = np.pad(np.cumsum(each, axis=1), ((0, 0), (1, 0)))

    def consume(self, batch: AccessBatch) -> None:
        self._rows += len(batch)

    def result(self, start_s: float, now_s: float) -> Result:
        requests, misses, miss_cost, write_hits, write_cost = self._totals[:, self._rows].tolist()
        return replace(
            self._rent.result(start_s, now_s),
            policy=self._policy,
            requests=round(requests),
            misses=round(misses),
            miss_cost=miss_cost,
            write_hits=round(write_hits),
            write_cost=write_cost,
        )
