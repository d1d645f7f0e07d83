"""The settings of `lbsc`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from ebb_policy.units import Money, Section

LBSC = "lbsc"
LBSC_SIZED_BY = "adaptive"
"""The TTL policy that sizes the pool for the proxy's `lbsc`, and evicts when it has no ranking."""


class LbscSettings(Section):
    window: int = Field(default=50_000, ge=16, le=10_000_000)
    """A key that is not read within this many requests is labelled cold."""
    batch: int = Field(default=32_768, ge=64, le=10_000_000)
    """The labelled rows that one model is trained on. A request makes two."""
    sample: int = Field(default=64, ge=2, le=4096)
    """The stored keys that are compared for each eviction."""
    admission: bool = True
    """Rank each new key with the sample, so that it may be the one to go."""
    outlier_filter: bool = True
    """Do not train on a key that returns soon after an absence of more than a window."""
    inference_reuse: bool = True
    """Keep the lowest-ranked half of a sample, with its predictions, while they are fresh."""
    splitting: Literal["off", "static", "dynamic"] = "dynamic"
    """Sample only keys whose miss price per byte is under a threshold, fixed or rising."""
    split_per_gb: Money = 0.0
    """That threshold, as a price for 10^9 bytes. `static` needs it, and `dynamic` starts at it."""
    model_reuse: bool = False
    """Skip training when an earlier model's batch had a like spread of popularity."""
    reuse_divergence: float = Field(default=0.001, ge=0, le=1)
    """The largest Jensen-Shannon divergence, in bits, at which two batches are alike."""
    threads: int = Field(default=1, ge=1, le=256)
    """LightGBM's threads."""
    seed: int = Field(default=0, ge=0, le=2**31 - 1)
    """Seeds sampling and training."""
    max_keys: int = Field(default=1_000_000, ge=1, le=2**28)
    """The most stored keys that the proxy ranks. The least recently used give way."""

    @model_validator(mode="after")
    def _static_has_a_threshold(self) -> Self:
        if self.splitting == "static" and not self.split_per_gb:
            raise ValueError("static splitting needs split_per_gb above 0")
        return self
