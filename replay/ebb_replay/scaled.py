"""Shrink a trace's objects, so that it fits instances that are small enough to try."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ebb_replay.chunk import Chunk


@dataclass(frozen=True)
class Scaled:
    """A trace with its sizes multiplied. An object of any size keeps at least one byte."""

    trace: Iterable[Chunk]
    size_scale: float

    def __iter__(self) -> Iterator[Chunk]:
        for chunk in self.trace:
            sizes = np.clip(
                np.rint(chunk.size_bytes * self.size_scale), chunk.size_bytes > 0, 2**62
            )
            yield replace(chunk, size_bytes=sizes.astype(np.int64))
