"""What a policy would have cost on a trace."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ebb_policy.fixed.registry import FIXED_POLICIES
from ebb_policy.policies import POLICIES
from ebb_replay.bounds.registry import BOUNDS
from ebb_replay.chunk import Chunk
from ebb_replay.simulation.capacity import best_capacity
from ebb_replay.simulation.elastic import PoolRun, UsageRun
from ebb_replay.simulation.fixed import FixedRun
from ebb_replay.simulation.parallel import map_on_cores
from ebb_replay.simulation.play import play
from ebb_replay.simulation.run import Point, Result, Run, Setup, SimulationError

__all__ = [
    "Job",
    "Point",
    "Result",
    "Setup",
    "SimulationError",
    "compare",
    "lru_curve",
    "policy_names",
    "simulate",
    "sweep",
]

# The search for a capacity reads the trace several times. A trace this small is parsed only once.
_MAX_HELD_BYTES = 256 * 2**20


def policy_names() -> list[str]:
    return [*POLICIES, *FIXED_POLICIES, *BOUNDS]


class Job(NamedTuple):
    """The arguments of one `simulate`."""

    policy: str
    setup: Setup
    capacity_bytes: int | None = None
    series: bool = False


def simulate(
    trace: Iterable[Chunk],
    policy: str,
    setup: Setup,
    capacity_bytes: int | None = None,
    series: bool = False,
) -> Result:
    """`capacity_bytes` is the size of a fixed-size policy. None finds its best."""
    return compare(trace, [policy], setup, capacity_bytes, series)[0]


def compare(
    trace: Iterable[Chunk],
    policies: Sequence[str],
    setup: Setup,
    capacity_bytes: int | None = None,
    series: bool = False,
) -> list[Result]:
    """As `simulate` for each policy, in their order, sharing one pass over the trace."""
    runs = {policy: _make_run(policy, setup, capacity_bytes) for policy in policies}
    if None in runs.values():
        trace = _HeldTrace(trace)
    ready = [
        run or FixedRun(policy, setup, best_capacity(trace, policy, setup))
        for policy, run in runs.items()
    ]
    results = dict(zip(runs, play(trace, ready, series=series), strict=True))
    return [results[policy] for policy in policies]


def sweep(
    trace: Iterable[Chunk], runs: Iterable[Job | tuple[str, Setup, int | None]]
) -> list[Result]:
    """`simulate` each run, on all cores, and keep their order. The trace is read once.

    Workers are fresh interpreters, so a script must guard its `__main__`.
    """
    return map_on_cores(simulate, trace, [Job(*run) for run in runs])


def lru_curve(
    trace: Iterable[Chunk], setup: Setup, capacities_bytes: Iterable[int]
) -> list[Result]:
    """Exact LRU at each capacity, in one pass over the trace."""
    return play(trace, [FixedRun("lru", setup, int(size)) for size in capacities_bytes])


def _make_run(policy: str, setup: Setup, capacity_bytes: int | None) -> Run | None:
    """None for a policy whose capacity must be searched for."""
    if policy in POLICIES:
        return (PoolRun if setup.prices.billing == "instance" else UsageRun)(policy, setup)
    if policy in FIXED_POLICIES:
        return None if capacity_bytes is None else FixedRun(policy, setup, capacity_bytes)
    if policy in BOUNDS:
        return BOUNDS[policy](setup)
    close = difflib.get_close_matches(policy.lower(), policy_names(), n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    raise SimulationError(
        f"There is no policy {policy!r}.{hint} The policies are {', '.join(policy_names())}."
    )


class _HeldTrace:
    """Keeps a small trace in memory after its first reading, and streams a large one again."""

    def __init__(self, trace: Iterable[Chunk]) -> None:
        self._trace = trace
        self._fits = True

    def __iter__(self) -> Iterator[Chunk]:
        held, held_bytes = [], 0
        for chunk in self._trace:
            held_bytes += chunk.at_s.nbytes + chunk.keys.nbytes + chunk.size_bytes.nbytes
            self._fits = self._fits and held_bytes <= _MAX_HELD_BYTES
            if self._fits:
                held.append(chunk)
            else:
                held.clear()
            yield chunk
        if self._fits:
            self._trace = held
        elif isinstance(self._trace, Iterator):
            raise SimulationError(
                "This trace can be read only once and is too long to hold, so the best capacity "
                "cannot be searched for. Give a capacity, or save the trace to a file."
            )
