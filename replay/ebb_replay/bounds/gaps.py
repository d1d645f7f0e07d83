"""A trace as priced rows, for the methods that look at all of it at once."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ebb_policy.batch import AccessBatch
from ebb_replay.bounds.gap_log import GapLog
from ebb_replay.chunk import Chunk
from ebb_replay.simulation.run import Setup, SimulationError

Rows = NDArray[np.void]
"""`GapLog.take` describes the fields."""


def priced(trace: Iterable[Chunk], setup: Setup) -> Iterator[Rows]:
    log, batch = GapLog(*setup.pricing()), AccessBatch()
    for chunk in filter(len, trace):
        batch.clear()
        chunk.append_to(batch)
        log.consume(batch)
        yield log.take()


def all_rows(trace: Iterable[Chunk], setup: Setup, policy: str, max_rows: int) -> Rows:
    parts, count = [], 0
    for rows in priced(trace, setup):
        parts.append(rows)
        count += len(rows)
        if count > max_rows:
            raise SimulationError(f"{policy} takes at most {max_rows:,} rows. Cut the trace.")
    if not parts:
        raise SimulationError("The trace has no requests.")
    return np.concatenate(parts)


def first_rows(trace: Iterable[Chunk], count: int) -> Iterator[Chunk]:
    for chunk in trace:
        yield chunk.slice(0, min(count, len(chunk)))
        count -= len(chunk)
        if count <= 0:
            return
