"""List prices in US dollars, for a first answer. Third parties published them: check your bill."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from ebb_policy.errors import UserError
from ebb_policy.units import GB

CAUTION = "Presets are US list prices as third parties reported them. Check them against your bill."

# ElastiCache reserves a quarter of a node's listed memory by default.
_USABLE_SHARE = 0.75
_VALKEY_SHARE = 0.8


@dataclass(frozen=True)
class MemoryPreset:
    title: str
    dated: str
    gb_hour: float
    node_bytes: int | None = None
    """What one node can hold. None where memory is billed by usage."""


@dataclass(frozen=True)
class OriginPreset:
    title: str
    dated: str
    miss: float
    miss_per_gb: float


def _nodes(node: str, listed_gib: float, hourly: float) -> dict[str, MemoryPreset]:
    node_bytes = int(round(listed_gib * 2**30 * _USABLE_SHARE, -6))
    return {
        f"{engine}-{node}": MemoryPreset(
            f"ElastiCache cache.{node}, {title}",
            "2026-10",
            round(price * GB / node_bytes, 6),
            node_bytes,
        )
        for engine, title, price in (
            ("redis", "Redis OSS", hourly),
            ("valkey", "Valkey", hourly * _VALKEY_SHARE),
        )
    }


def _store(name: str, title: str, egress_per_gb: float) -> dict[str, OriginPreset]:
    return {
        name: OriginPreset(f"{title}, in the same region", "2026", 0.40e-6, 0.0),
        f"{name}-egress": OriginPreset(f"{title}, to the internet", "2026", 0.40e-6, egress_per_gb),
    }


MEMORY_PRESETS = {
    **_nodes("t4g.micro", 0.50, 0.016),
    **_nodes("t4g.medium", 3.09, 0.065),
    **_nodes("m7g.large", 6.38, 0.158),
    **_nodes("r7g.large", 13.07, 0.219),
    "redis-serverless": MemoryPreset("ElastiCache Serverless, Redis OSS", "2026-06", 0.125),
    "valkey-serverless": MemoryPreset("ElastiCache Serverless, Valkey", "2026-06", 0.084),
}
ORIGIN_PRESETS = {
    **_store("s3", "Amazon S3 Standard", 0.09),
    **_store("gcs", "Google Cloud Storage Standard", 0.12),
    **_store("azure", "Azure Blob Storage, hot tier", 0.087),
}

Preset = TypeVar("Preset")


def find_preset(name: str, presets: Mapping[str, Preset]) -> Preset:
    wanted = name.strip().lower()
    if wanted in presets:
        return presets[wanted]
    close = difflib.get_close_matches(wanted, presets, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    raise UserError(f"There is no preset {name!r}.{hint} The presets are {', '.join(presets)}.")
