"""Grow a decision tree that minimises the ski-rental loss: rent paid plus misses.

Section 7.1.3 of Kumar, Lipcon, Purohit and Sarlos, "Linear Elastic Caching via Ski Rental": each
split is the one whose two sides cost least, each at its best λ of a fixed set in [0, 2]. We try
quantiles and not every split point, and refuse a split that rests on few samples or gains little.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ebb_policy.tree_model import FEATURES, MAX_LAMBDA, Leaf, Node, Split
from ebb_replay.chunk import Chunk
from ebb_replay.learning.samples import Floats, Samples, collect
from ebb_replay.simulation.run import Setup

DEFAULT_DEPTH = 2
# Break-even comes first, so that it wins where the data has nothing to say.
LAMBDAS = (1.0, 0.0, *(float(f"{MAX_LAMBDA / 2 ** (step / 2):.2g}") for step in range(22)))
_QUANTILES = np.linspace(0, 1, 65)[:-1]
_MIN_LEAF_SAMPLES = 30
_MIN_GAIN = 1e-4

Chosen = NDArray[np.intp]


@dataclass(frozen=True)
class Fitted:
    tree: Node
    samples: Samples


def fit(trace: Iterable[Chunk], setup: Setup, depth: int = DEFAULT_DEPTH) -> Fitted:
    samples = collect(trace, setup)
    losses = [samples.loss(each, setup.policy.min_ttl) for each in LAMBDAS]
    least_gain = _MIN_GAIN * min(loss.sum() for loss in losses)

    def grow(chosen: Chosen, depth_left: int) -> Node:
        totals = [loss[chosen].sum() for loss in losses]
        splits = _splits(samples.features, losses, chosen) if depth_left else ()
        cost, feature, at_most = min(splits, default=(np.inf, 0, 0.0))
        if cost >= min(totals) - least_gain:
            return Leaf(breakevens=LAMBDAS[np.argmin(totals)])
        below = samples.features[feature, chosen] <= at_most
        return Split(
            feature=FEATURES[feature],
            at_most=at_most,
            then=grow(chosen[below], depth_left - 1),
            otherwise=grow(chosen[~below], depth_left - 1),
        )

    return Fitted(grow(np.arange(len(samples.gap_s)), depth), samples)


def _splits(
    features: Floats, losses: list[Floats], chosen: Chosen
) -> Iterator[tuple[float, int, float]]:
    """Each (cost, feature, threshold) that leaves enough samples on both sides."""
    if len(chosen) < 2 * _MIN_LEAF_SAMPLES:
        return
    for feature, column in enumerate(features):
        values = column[chosen]
        edges = _thresholds(values)
        bins = np.searchsorted(edges, values)
        counts = np.cumsum(np.bincount(bins, minlength=len(edges)))
        below = np.cumsum([np.bincount(bins, loss[chosen], len(edges)) for loss in losses], axis=1)
        costs = below.min(axis=0) + (below[:, -1:] - below).min(axis=0)
        for at in np.flatnonzero(np.minimum(counts, len(chosen) - counts) >= _MIN_LEAF_SAMPLES):
            yield float(costs[at]), feature, float(edges[at])


def _thresholds(values: Floats) -> Floats:
    """Halfway to the next value seen, so that a key that is a little off falls on the same side."""
    distinct = np.unique(values)
    at = np.searchsorted(distinct, np.quantile(values, _QUANTILES, method="lower"))
    # Most requests may share a few values, and the rare ones may be the dear ones.
    at = np.union1d(at, (_QUANTILES * len(distinct)).astype(int))
    at = at[at < len(distinct) - 1]
    return np.unique([float(f"{each:.4g}") for each in (distinct[at] + distinct[at + 1]) / 2])


def describe(fitted: Fitted) -> Iterator[str]:
    """The tree as indented rules, each leaf with its share of the requests."""
    features = fitted.samples.features

    def lines(node: Node, chosen: NDArray[np.bool_], indent: str) -> Iterator[str]:
        if isinstance(node, Leaf):
            yield f"{indent}keep {node.breakevens:g} × break-even  ({chosen.mean():.1%} of reads)"
            return
        below = features[FEATURES.index(node.feature)] <= node.at_most
        yield f"{indent}if {node.feature} <= {node.at_most:,.10g}:"
        yield from lines(node.then, chosen & below, indent + "    ")
        yield f"{indent}else:"
        yield from lines(node.otherwise, chosen & ~below, indent + "    ")

    return lines(fitted.tree, np.ones(features.shape[1], np.bool_), "")
