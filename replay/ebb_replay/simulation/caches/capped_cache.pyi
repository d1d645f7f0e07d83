from ebb_policy.costs.cache_model import CacheModel
from ebb_policy.fixed.base import FixedCache
from ebb_policy.virtual_cache import VirtualCache

class CappedCache(CacheModel):
    def __init__(self, deadlines: VirtualCache, store: FixedCache) -> None: ...
