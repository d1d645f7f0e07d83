"""Every setting. Each section is defined by the package that uses it."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from ebb_policy.settings import BaselineSettings, KeyClass, PolicySettings, Prices
from ebb_policy.units import Section
from ebb_proxy.settings import Limits, ListenSettings
from ebb_replay.settings import SimulatorSettings
from ebb_scaler.settings import PoolSettings, ScalerSettings


class Settings(Section):
    listen: ListenSettings = ListenSettings()
    state_dir: Path = Path("~/.local/state/ebbcache")
    """Where ebbcache keeps what must survive a restart."""
    clock: Literal["wall", "replay"] = "wall"
    """With `replay`, policy time moves only by `EBB CLOCK`, so days of trace can run in minutes."""
    pool: PoolSettings = PoolSettings()
    prices: Prices = Prices()
    policy: PolicySettings = PolicySettings()
    classes: tuple[KeyClass, ...] = Field(default=(), max_length=64)
    """Kinds of key with prices or rules of their own."""
    scaler: ScalerSettings = ScalerSettings()
    baseline: BaselineSettings = BaselineSettings()
    limits: Limits = Limits()
    simulator: SimulatorSettings = SimulatorSettings()
