"""Look up λ in a shallow decision tree, and keep the key for λ break-even times.

Section 7.1 of Kumar, Lipcon, Purohit and Sarlos, "Linear Elastic Caching via Ski Rental". We have
no application features, and a key's history is that of its current *streak*: requests at most two
break-even times apart, hits or not. So the features do not depend on what the tree decided.
"""

from array import array
from collections.abc import Callable

from ebb_policy.policies.base import KeyView, TtlPolicy
from ebb_policy.settings import PolicySettings
from ebb_policy.tree_model import FEATURES, HISTORY_FEATURES, MAX_LAMBDA, Leaf, Node


class Tree(TtlPolicy):
    """Notes A, B and C are the streak's requests, last gap and age. With no tree, λ is 1."""

    def __init__(self, settings: PolicySettings, seed: int) -> None:
        self._streak_gap = MAX_LAMBDA
        self._observer: Callable[[list[float], KeyView, int], None] | None = None
        self.retune(settings)

    def retune(self, settings: PolicySettings) -> None:
        nodes: list[Node] = [settings.tree or Leaf(breakevens=1)]
        rows = []
        for node in nodes:  # breadth first, so that a node's two branches are neighbours
            if isinstance(node, Leaf):
                rows.append((-1, node.breakevens, 0))
            else:
                rows.append((FEATURES.index(node.feature), node.at_most, len(nodes)))
                nodes += [node.then, node.otherwise]
        self._features = array("i", [row[0] for row in rows])
        self._values = array("d", [row[1] for row in rows])
        self._branches = array("i", [row[2] for row in rows])
        self._needs_history = any([0 <= row[0] < len(HISTORY_FEATURES) for row in rows])  # noqa: C419

    def observe(self, observer: Callable[[list[float], KeyView, int], None]) -> None:
        """For training: as each gap ends, tell the features that it began with, and its ending."""
        self._observer = observer
        self._needs_history = True

    def choose_ttl_s(self, key: KeyView) -> float:
        if not key.requested:
            key.note_a = 0
            return key.breakeven_s
        gap = key.idle_s / key.breakeven_s
        if key.note_a == 0 or gap > self._streak_gap:
            key.note_a, key.note_b, key.note_c = 1, 0xFFFF, 0
        else:
            key.note_a = min(key.note_a + 1, 0xFFFF)
            key.note_b = int(gap / self._streak_gap * 0xFFFF)
            key.note_c = int(min(key.note_c + gap * 1024 + 0.5, 65535.0))
        node = 0
        while self._features[node] >= 0:
            above = self._feature(key, self._features[node]) > self._values[node]
            node = self._branches[node] + above
        return self._values[node] * key.breakeven_s

    def watch_s(self, key: KeyView) -> float:
        return self._streak_gap * key.breakeven_s if self._needs_history else 0.0

    def learn(self, key: KeyView, ending: int) -> None:
        if self._observer is not None:
            self._observer([self._feature(key, at) for at in range(len(FEATURES))], key, ending)

    def _feature(self, key: KeyView, index: int) -> float:
        """In the order of FEATURES."""
        if index == 0:
            return key.note_a
        if index == 1:
            return key.note_b * self._streak_gap / 0xFFFF
        if index == 2:
            return key.note_c / 1024.0
        if index == 3:
            return key.size_bytes
        return key.breakeven_s if index == 4 else key.miss_cost
