"""The TTL policies, by the name that settings and the simulator use."""

from ebb_policy.errors import UserError
from ebb_policy.policies.adaptive import Adaptive
from ebb_policy.policies.base import TtlPolicy
from ebb_policy.policies.breakeven import BreakEven
from ebb_policy.policies.randomized import Randomized
from ebb_policy.policies.stochastic import SaSki, SaTtl
from ebb_policy.policies.tree import Tree
from ebb_policy.settings import PolicySettings

POLICIES: dict[str, type[TtlPolicy]] = {
    "adaptive": Adaptive,
    "breakeven": BreakEven,
    "randomized": Randomized,
    "sa-ski": SaSki,
    "sa-ttl": SaTtl,
    "tree": Tree,
}


def make_policy(settings: PolicySettings, seed: int) -> TtlPolicy:
    if settings.name not in POLICIES:
        raise UserError(f"policy.name is {settings.name!r}. Choose one of {', '.join(POLICIES)}.")
    return POLICIES[settings.name](settings, seed)
