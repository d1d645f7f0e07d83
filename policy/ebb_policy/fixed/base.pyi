from ebb_policy.batch import AccessBatch
from ebb_policy.pricing import Tariff

class FixedCache:
    """Takes READ, WRITE and DELETE. An object larger than the cache is not stored."""

    capacity_bytes: int
    stored_bytes: int
    hits: int
    misses: int
    evictions: int
    miss_cost: float

    def __init__(
        self,
        capacity_bytes: int,
        tariff: Tariff,
        key_overhead_bytes: int = 0,
        count_key_bytes: bool = False,
    ) -> None: ...
    def consume(self, batch: AccessBatch) -> None: ...
