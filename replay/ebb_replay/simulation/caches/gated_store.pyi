from ebb_policy.costs.cache_model import CacheModel
from ebb_policy.fixed.base import FixedCache
from ebb_policy.readwrite.gate import Gate

class GatedStore(CacheModel):
    """The counts and costs are the store's."""

    def __init__(self, gate: Gate | None, store: FixedCache, as_paper: bool) -> None: ...
