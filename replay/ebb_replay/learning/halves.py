"""Train on the first half of a trace's time, as Kumar, Lipcon, Purohit and Sarlos do."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ebb_policy.units import format_seconds
from ebb_replay.chunk import Chunk
from ebb_replay.learning.fit import fit
from ebb_replay.simulation.run import Setup, SimulationError


def middle(trace: Iterable[Chunk]) -> tuple[float, str]:
    """The time at which the first half ends, and that half in words."""
    times = [(chunk.at_s[0], chunk.at_s[-1]) for chunk in trace if len(chunk)]
    if not times:
        raise SimulationError("The trace has no requests.")
    half_s = float(times[-1][1] - times[0][0]) / 2
    return float(times[0][0]) + half_s, f"the first half of the trace ({format_seconds(half_s)})"


def before(trace: Iterable[Chunk], until_s: float) -> Iterator[Chunk]:
    for chunk in trace:
        rows = int(np.searchsorted(chunk.at_s, until_s))
        yield chunk.slice(0, rows)
        if rows < len(chunk):
            return


def with_trained_tree(trace: Iterable[Chunk], setup: Setup) -> tuple[Setup, str]:
    until_s, half = middle(trace)
    tree = fit(before(trace, until_s), setup).tree
    note = f"tree has no policy.model, so it was trained on {half}. --warm-up can leave that out."
    return replace(setup, policy=setup.policy.with_tree(tree)), note
