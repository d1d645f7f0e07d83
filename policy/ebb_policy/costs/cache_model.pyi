from ebb_policy.batch import AccessBatch
from ebb_policy.costs.pricing import Tariff

class CacheModel:
    def __init__(
        self, tariff: Tariff, key_overhead_bytes: int = 0, count_key_bytes: bool = False
    ) -> None: ...
    def consume(self, batch: AccessBatch) -> None:
        """Takes READ, WRITE and DELETE, in time order."""
