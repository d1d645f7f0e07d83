"""Find, in hindsight, the size at which a fixed-size cache costs least.

Cost against size can have cliffs and several dips, so we branch and bound. A larger cache misses
no more, so no size between two that were tried can cost less than the rent of the smaller plus the
misses of the larger. Each pass over the trace splits the intervals where that floor is lowest,
and the last two look beside the best sizes found.
"""

from collections.abc import Iterable
from itertools import pairwise

from ebb_replay.chunk import Chunk
from ebb_replay.simulation.fixed import FixedRun
from ebb_replay.simulation.play import play
from ebb_replay.simulation.run import Result, Setup

_FIRST_RATIO = 4
_SIZES_PER_PASS = 12
# An interval that could save less than this share of the best cost is left alone.
_TOLERANCE = 1e-4
_MAX_BYTES = 2**62


def best_capacity(trace: Iterable[Chunk], policy: str, setup: Setup) -> int:
    """Under instance billing the sizes are whole instances, from one up and with no maximum."""
    unit_bytes = setup.pool.instance_memory if setup.prices.billing == "instance" else 1
    tried: dict[int, Result] = {}

    def measure(counts: list[int]) -> None:
        runs = [FixedRun(policy, setup, count * unit_bytes) for count in counts]
        tried.update(zip(counts, play(trace, runs), strict=True))

    measure([1])
    # Beyond this size, rent alone is more than all that the smallest cache costs.
    rent = tried[1].memory_cost
    most = min(tried[1].total_cost / rent if rent else _MAX_BYTES, _MAX_BYTES / unit_bytes)
    most = min(most, _requested_bytes(trace, setup) / unit_bytes) + 1
    measure([count for power in range(32) if (count := int(most / _FIRST_RATIO**power)) > 1] or [1])
    for choose in [_lowest_floors] * 4 + [_beside_the_best] * 2:
        if counts := _split(choose(tried)):
            measure(counts)
    return unit_bytes * min(tried, key=lambda count: (tried[count].total_cost, count))


def _requested_bytes(trace: Iterable[Chunk], setup: Setup) -> float:
    """A size at which nothing is ever evicted."""
    return sum(
        chunk.size_bytes.sum(dtype=float)
        + len(chunk) * setup.simulator.key_overhead
        + chunk.keys.nbytes * setup.simulator.count_key_bytes
        for chunk in trace
    )


def _open_intervals(tried: dict[int, Result]) -> list[tuple[float, int, int]]:
    """Each (floor, low, high) between neighbouring sizes that may hold a cheaper one."""
    to_beat = min(result.total_cost for result in tried.values()) * (1 - _TOLERANCE)
    return [
        (floor, low, high)
        for low, high in pairwise(sorted(tried))
        if high - low > 1 and (floor := tried[low].memory_cost + tried[high].miss_cost) < to_beat
    ]


def _lowest_floors(tried: dict[int, Result]) -> list[tuple[int, int]]:
    return [(low, high) for _, low, high in sorted(_open_intervals(tried))[:_SIZES_PER_PASS]]


def _beside_the_best(tried: dict[int, Result]) -> list[tuple[int, int]]:
    intervals = [(low, high) for _, low, high in _open_intervals(tried)]
    intervals.sort(key=lambda ends: min(tried[end].total_cost for end in ends))
    return intervals[:4]


def _split(intervals: list[tuple[int, int]]) -> list[int]:
    counts = set()
    for low, high in intervals:
        parts = _SIZES_PER_PASS // len(intervals) + 1
        for part in range(1, parts):
            count = round(low * (high / low) ** (part / parts))
            counts.add(min(max(count, low + 1), high - 1))
    return sorted(counts)
