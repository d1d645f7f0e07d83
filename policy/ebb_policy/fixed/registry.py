"""The fixed-size policies, by the name that `simulate` takes."""

from ebb_policy.fixed.base import FixedCache
from ebb_policy.fixed.clairvoyant import Belady, BeladySizeCost, Clairvoyant
from ebb_policy.fixed.classic import Gds, Gdsf, Lfu, Lru
from ebb_policy.fixed.lbsc import Lbsc
from ebb_policy.fixed.s3fifo import S3Fifo

FIXED_POLICIES: dict[str, type[FixedCache]] = {
    "lru": Lru,
    "lfu": Lfu,
    "gds": Gds,
    "gdsf": Gdsf,
    "s3fifo": S3Fifo,
    "lbsc": Lbsc,
    "belady": Belady,
    "belady-size-cost": BeladySizeCost,
}

ONLINE_POLICIES = [
    name for name, cache in FIXED_POLICIES.items() if not issubclass(cache, Clairvoyant)
]
