"""Ski-rental instances from a trace, as the proxy's own virtual cache would show them to `tree`."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ebb_policy.batch import AccessBatch, Op
from ebb_policy.policies.base import Ending, KeyView
from ebb_policy.policies.tree import Tree
from ebb_policy.tree_model import FEATURES
from ebb_policy.virtual_cache import VirtualCache
from ebb_replay.chunk import Chunk
from ebb_replay.simulation.run import Setup

MAX_SAMPLES = 1_000_000
_COLUMNS = len(FEATURES) + 3

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Samples:
    """One for each read, or an even draw of them."""

    features: Floats
    """A row for each of FEATURES."""
    gap_s: Floats
    rent_per_s: Floats
    stake: Floats
    """The price of the miss that a long enough TTL saves. Zero if no read ended the gap."""

    def loss(self, breakevens: float, min_ttl_s: float) -> Floats:
        ttl_s = np.maximum(breakevens * self.features[FEATURES.index("breakeven_s")], min_ttl_s)
        rent = self.rent_per_s * np.minimum(self.gap_s, ttl_s)
        loss: Floats = rent + self.stake * (self.gap_s > ttl_s)
        return loss


class _Reservoir:
    def __init__(self) -> None:
        self._fresh = array("d")
        self._random = np.random.default_rng(0)
        self._chance = 1.0
        self.rows = np.zeros((0, _COLUMNS))

    def add(self, features: list[float], key: KeyView, ending: int) -> None:
        features += (key.idle_s, key.rent_per_s, key.miss_cost * (ending == Ending.RETURNED))
        self._fresh.fromlist(features)

    def thin(self) -> None:
        fresh, self._fresh = np.frombuffer(self._fresh).reshape(-1, _COLUMNS), array("d")
        self.rows = np.concatenate([self.rows, self._drawn(fresh, self._chance)])
        while len(self.rows) > MAX_SAMPLES:
            self.rows, self._chance = self._drawn(self.rows, 0.5), self._chance / 2

    def _drawn(self, rows: Floats, chance: float) -> Floats:
        return rows[self._random.random(len(rows)) < chance]


def collect(trace: Iterable[Chunk], setup: Setup) -> Samples:
    policy = setup.policy.with_tree(None).model_copy(update={"name": "tree"})
    cache = VirtualCache(setup.prices, policy, setup.classes, evict_on_deadline=True)
    cache.key_overhead_bytes = setup.simulator.key_overhead
    cache.count_key_bytes = setup.simulator.count_key_bytes
    reservoir, batch = _Reservoir(), AccessBatch()
    assert isinstance(cache.policy, Tree)
    cache.policy.observe(reservoir.add)
    for chunk in trace:
        batch.clear()
        chunk.append_to(batch)
        cache.consume(batch)
        reservoir.thin()
    # The gaps that are still open end with the trace, as their rent does.
    batch.clear()
    batch.append(cache.now_s, Op.FLUSH_ALL, b"")
    cache.consume(batch)
    cache.advance(cache.now_s)
    reservoir.thin()
    columns = reservoir.rows.T
    return Samples(columns[: len(FEATURES)], *columns[len(FEATURES) :])
