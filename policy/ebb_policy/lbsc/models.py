"""Boosted trees that predict the logarithm of the requests until a key's next read.

Sections IV-C and V-C of the LBSC+ paper. A model knows no key by name, so two batches are compared
by how their rows spread over popularity ranks, in octaves.
"""

from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ebb_policy.errors import UserError
from ebb_policy.lbsc.settings import LbscSettings

MAX_MODELS = 16
TREES = 32
_OCTAVES = 25  # enough for the largest batch


def require_lightgbm() -> None:
    if find_spec("lightgbm") is None:
        raise UserError("The policy lbsc needs LightGBM. In a clone: pip install '.[ml]'")


def popularity(key_hashes: NDArray[np.uint64]) -> NDArray[np.float64]:
    counts = np.sort(np.unique(key_hashes, return_counts=True)[1])[::-1]
    octaves = np.log2(np.arange(1, len(counts) + 1)).astype(int)
    return np.bincount(octaves, counts, _OCTAVES) / np.float64(len(key_hashes))


def divergence_bits(one: NDArray[np.float64], other: NDArray[np.float64]) -> float:
    """Jensen-Shannon: 0 for equal distributions, 1 for disjoint ones."""
    mean = (one + other) / 2
    return sum(float(p[p > 0] @ np.log2(p[p > 0] / mean[p > 0])) for p in (one, other)) / 2


class Models:
    def __init__(self, settings: LbscSettings) -> None:
        require_lightgbm()
        self.trained = self.reused = 0
        self._settings = settings
        # The one in use is last, and the longest unused is first.
        self._kept: list[tuple[NDArray[np.float64], Any]] = []

    def learn(
        self,
        features: NDArray[np.float32],
        distances: NDArray[np.float32],
        key_hashes: NDArray[np.uint64],
    ) -> None:
        spread = popularity(key_hashes)
        if self._settings.model_reuse and self._kept:
            apart = [divergence_bits(spread, earlier) for earlier, _ in self._kept]
            if min(apart) <= self._settings.reuse_divergence:
                self._kept.append(self._kept.pop(apart.index(min(apart))))
                self.reused += 1
                return
        self._kept.append((spread, self._train(features, np.log1p(distances))))
        del self._kept[: -MAX_MODELS if self._settings.model_reuse else -1]
        self.trained += 1

    def predict(self, features: NDArray[np.float32]) -> NDArray[np.float64]:
        """log(1 + requests until the next read), for each row."""
        booster = self._kept[-1][1]
        return np.asarray(booster.predict(features, num_threads=self._settings.threads))

    def _train(self, features: NDArray[np.float32], labels: NDArray[np.float32]) -> Any:
        try:
            import lightgbm
        except (ImportError, OSError) as error:
            raise UserError(f"The policy lbsc could not load LightGBM: {error}") from error

        parameters = {
            "objective": "regression",
            "num_leaves": 32,
            "learning_rate": 0.15,
            "num_threads": self._settings.threads,
            "seed": self._settings.seed,
            "deterministic": True,
            "force_col_wise": True,
            "verbosity": -1,
        }
        return lightgbm.train(parameters, lightgbm.Dataset(features, labels), TREES)
