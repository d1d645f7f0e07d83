from ebb_policy.costs.cache_model import CacheModel
from ebb_policy.costs.pricing import Tariff

class FixedCache(CacheModel):
    """An object larger than the cache is not stored. An expired key frees its room at once."""

    resize_on_hit: bool
    """Whether a read that hits gives the stored key the request's size. True at first."""
    capacity_bytes: int
    stored_bytes: int
    hits: int
    misses: int
    evictions: int
    miss_cost: float
    write_hits: int
    write_cost: float
    byte_seconds: float

    def __init__(
        self,
        capacity_bytes: int,
        tariff: Tariff,
        key_overhead_bytes: int = 0,
        count_key_bytes: bool = False,
    ) -> None: ...
    def advance(self, now_s: float) -> int: ...
    def resize(self, capacity_bytes: int) -> None: ...
