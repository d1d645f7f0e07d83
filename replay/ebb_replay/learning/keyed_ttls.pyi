import numpy as np
from numpy.typing import NDArray

from ebb_policy.costs.cache_model import CacheModel
from ebb_policy.costs.pricing import Tariff
from ebb_policy.fixed.base import FixedCache

class KeyedTtls(CacheModel):
    def __init__(
        self,
        store: FixedCache,
        from_s: float,
        min_ttl_s: float,
        tariff: Tariff,
        key_overhead_bytes: int = 0,
        count_key_bytes: bool = False,
    ) -> None:
        """The table applies from `from_s`."""
    def assign(self, key_hashes: NDArray[np.uint64], ttls_s: NDArray[np.float64]) -> None: ...
