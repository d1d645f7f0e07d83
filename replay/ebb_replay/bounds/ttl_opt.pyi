from ebb_policy.costs.cache_model import CacheModel

class TtlOpt(CacheModel):
    free_until_s: float
    """No rent is due before this time."""
    hits: int
    misses: int
    miss_cost: float
    byte_seconds: float
