"""What must hold for the rows of any format."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ebb_replay.chunk import Chunk
from ebb_replay.traces.source import RowError

# As seconds this is the year 5138, and as milliseconds it is 1973.
MAX_TIME_S = 1e11
MAX_SIZE_BYTES = 2**40


def refuse(faulty: NDArray[np.bool_], cause: Callable[[int], str]) -> None:
    """Raise for the first faulty row, if there is one."""
    if faulty.any():
        row = int(faulty.argmax())
        raise RowError(row, cause(row))


class RowChecker:
    """Checks one pass over a trace, chunk after chunk."""

    def __init__(self) -> None:
        self._last_s = 0.0

    def check(self, chunk: Chunk) -> None:
        at_s, sizes = chunk.at_s, chunk.size_bytes
        refuse(
            ~((at_s >= 0) & (at_s < MAX_TIME_S)),
            lambda row: (
                f"time {at_s[row]:.16g} is out of range. "
                "Times are in seconds: convert milliseconds and finer units"
            ),
        )
        before_s = np.concatenate(([self._last_s], at_s[:-1]))
        refuse(
            at_s < before_s,
            lambda row: (
                f"time {at_s[row]:.16g} is earlier than the row before "
                f"({before_s[row]:.16g}). Sort the trace by time"
            ),
        )
        refuse(
            (sizes < 0) | (sizes > MAX_SIZE_BYTES),
            lambda row: f"size {sizes[row]} is not between 0 and 2^40 bytes",
        )
        self._last_s = float(at_s[-1])
