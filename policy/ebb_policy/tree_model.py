"""The decision tree that the `tree` policy follows, and its JSON form."""

import json
from typing import Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

FORMAT = "ebbcache-tree"
VERSION = 1
MAX_DEPTH = 6
MAX_LAMBDA = 2.0

Feature = Literal["requests", "last_gap", "age", "size_bytes", "breakeven_s", "miss_cost"]
FEATURES: tuple[Feature, ...] = get_args(Feature)
HISTORY_FEATURES = FEATURES[:3]


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Leaf(_Part):
    breakevens: float = Field(ge=0, le=MAX_LAMBDA)
    """λ: the TTL as a multiple of the key's break-even time."""


class Split(_Part):
    feature: Feature
    at_most: float
    then: "Leaf | Split"
    otherwise: "Leaf | Split"


Node = Leaf | Split


def to_json(tree: Node) -> str:
    record = {"format": FORMAT, "version": VERSION, "tree": tree.model_dump()}
    return json.dumps(record, indent=2) + "\n"


def from_json(text: bytes) -> Node:
    """Raises ValueError, whose text completes a sentence about the file."""
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        raise ValueError("is damaged: it is not JSON") from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError("is not a model from `ebbcache train`")
    version = record.get("version")
    if type(version) is not int or version != VERSION:
        raise ValueError(f"has version {version!r:.20}, and this ebbcache reads {VERSION}")
    return _node(record.get("tree"), "tree", MAX_DEPTH)


def _node(record: object, place: str, depth_left: int) -> Node:
    if depth_left < 0:
        raise ValueError(f"is damaged: it is over {MAX_DEPTH} levels deep")
    if not isinstance(record, dict):
        raise ValueError(f"is damaged: {place} is missing, or is not an object")
    branches = {
        name: _node(record.get(name), f"{place}.{name}", depth_left - 1)
        for name in (("then", "otherwise") if "feature" in record else ())
    }
    try:
        return (Split if branches else Leaf).model_validate(record | branches)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        raise ValueError(
            f"is damaged: {error['loc'][0]!r:.40} in {place}: {error['msg']}"
        ) from None
