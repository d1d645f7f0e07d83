"""What a simulation is given and returns, and the loop that feeds it a trace."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ebb_policy.batch import AccessBatch
from ebb_policy.errors import UserError
from ebb_policy.settings import KeyClass, PolicySettings, Prices
from ebb_replay.chunk import Chunk
from ebb_replay.settings import SimulatorSettings
from ebb_scaler.settings import PoolSettings, ScalerSettings

# A batch of this many rows stays in the processor's cache while several runs read it.
BATCH_ROWS = 8192


class SimulationError(UserError):
    pass


@dataclass(frozen=True)
class Setup:
    prices: Prices = field(default_factory=Prices)
    policy: PolicySettings = field(default_factory=PolicySettings)
    classes: Sequence[KeyClass] = ()
    pool: PoolSettings = field(default_factory=PoolSettings)
    scaler: ScalerSettings = field(default_factory=ScalerSettings)
    simulator: SimulatorSettings = field(default_factory=SimulatorSettings)


@dataclass(frozen=True)
class Result:
    policy: str
    requests: int
    misses: int
    miss_cost: float
    memory_cost: float
    """Includes `ghost_cost`."""
    elapsed_s: float
    mean_bytes: float
    """The memory paid for, averaged over time, less the ghost table."""
    ghost_cost: float = 0.0
    capacity_bytes: int | None = None
    """Of a fixed-size policy."""
    instance_seconds: float | None = None
    """This and the rest are set where instances are billed."""
    fewest_instances: int | None = None
    most_instances: int | None = None

    @property
    def total_cost(self) -> float:
        return self.memory_cost + self.miss_cost


class Run(ABC):
    """One policy's pass over a trace."""

    next_at_s = math.inf
    """No access at or after this time is fed before `catch_up` has reached it."""

    def start(self, now_s: float) -> None:  # noqa: B027
        """Called with the time of the first access."""

    def catch_up(self, now_s: float) -> None:  # noqa: B027
        """Do what is due by `now_s`, and move `next_at_s` past it."""

    @abstractmethod
    def consume(self, batch: AccessBatch) -> None: ...

    @abstractmethod
    def finish(self, start_s: float, end_s: float) -> Result: ...


def play(trace: Iterable[Chunk], runs: Sequence[Run]) -> list[Result]:
    """Read the trace once for all the runs. Rent is due from its first time to its last."""
    batch = AccessBatch()
    start_s: float | None = None
    end_s = 0.0
    for chunk in trace:
        row = 0
        while row < len(chunk):
            now_s = float(chunk.at_s[row])
            if start_s is None:
                start_s = now_s
                for run in runs:
                    run.start(now_s)
            for run in runs:
                run.catch_up(now_s)
            due_s = min(run.next_at_s for run in runs)
            rows = int(np.searchsorted(chunk.at_s[row : row + BATCH_ROWS], due_s))
            stop = row + max(rows, 1)
            batch.clear()
            chunk.slice(row, stop).append_to(batch)
            for run in runs:
                run.consume(batch)
            row, end_s = stop, float(chunk.at_s[stop - 1])
    if start_s is None:
        raise SimulationError("The trace has no requests.")
    return [run.finish(start_s, end_s) for run in runs]
