"""What a policy has learned, as a JSON-ready record that says whose it is."""

from collections.abc import Sequence
from typing import Any

from ebb_policy.costs.pricing import match_names
from ebb_policy.policies import POLICIES
from ebb_policy.policies.base import TtlPolicy

VERSION = 1


def take(policy: TtlPolicy, names: Sequence[str], numbers: Sequence[int]) -> dict[str, Any]:
    return {
        "version": VERSION,
        "policy": _name_of(policy),
        "classes": [[name, number] for name, number in zip(names, numbers, strict=True)],
        "state": policy.learned(),
    }


def restore(
    policy: TtlPolicy, learned: object, names: Sequence[str], numbers: Sequence[int], now_s: float
) -> None:
    if not isinstance(learned, dict) or not isinstance(learned.get("policy"), str):
        raise ValueError("the learned state does not name its policy")
    if learned["policy"] != _name_of(policy):
        return
    version, classes, state = (learned.get(field) for field in ("version", "classes", "state"))
    if type(version) is not int or version != VERSION:
        raise ValueError(
            f"the learned state has version {version!r:.20}, and this ebbcache reads {VERSION}"
        )
    if not isinstance(classes, list) or not all(map(_is_class, classes)):
        raise ValueError("the learned state's classes are not pairs of a name and a number")
    if not isinstance(state, dict):
        raise ValueError("the learned state has no `state` mapping")
    indexes = match_names(names, [name for name, _ in classes])
    pairs = zip(indexes, numbers, strict=True)
    policy.restore(state, {classes[at][1]: number for at, number in pairs if at is not None}, now_s)


def _name_of(policy: TtlPolicy) -> str:
    return next(name for name, kind in POLICIES.items() if type(policy) is kind)


def _is_class(pair: object) -> bool:
    return isinstance(pair, list) and [type(part) for part in pair] == [str, int]
