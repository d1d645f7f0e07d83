from ebb_policy.costs.cache_model import CacheModel
from ebb_policy.fixed.base import FixedCache

class Future(CacheModel):
    def __init__(self) -> None: ...

class Clairvoyant(FixedCache):
    future: Future | None
    """It must have consumed the whole trace before the cache is given any of it."""

class Belady(Clairvoyant): ...
class BeladySizeCost(Clairvoyant): ...
