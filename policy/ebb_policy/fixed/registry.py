"""The fixed-size policies, by the name that `simulate` takes."""

from ebb_policy.fixed.base import FixedCache
from ebb_policy.fixed.clairvoyant.belady import Belady
from ebb_policy.fixed.clairvoyant.belady_size_cost import BeladySizeCost
from ebb_policy.fixed.clairvoyant.future import Clairvoyant
from ebb_policy.fixed.classic.gds import Gds
from ebb_policy.fixed.classic.gdsf import Gdsf
from ebb_policy.fixed.classic.lfu import Lfu
from ebb_policy.fixed.classic.lru import Lru
from ebb_policy.fixed.classic.s3fifo import S3Fifo
from ebb_policy.fixed.lbsc import Lbsc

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
