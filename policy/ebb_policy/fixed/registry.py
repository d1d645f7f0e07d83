"""The fixed-size policies, by the name that `simulate` takes."""

from ebb_policy.fixed.base import FixedCache
from ebb_policy.fixed.lru import Lru

FIXED_POLICIES: dict[str, type[FixedCache]] = {
    "lru": Lru,
}
