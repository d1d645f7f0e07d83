"""Every setting. Each section is defined by the package that uses it."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from ebb_policy.settings import BaselineSettings, PolicySettings, Prices
from ebb_policy.units import Section
from ebb_proxy.origins.settings import ClassSettings
from ebb_proxy.scaler_link.settings import CoordinationSettings
from ebb_proxy.server.listeners import is_local
from ebb_proxy.settings import AuthSettings, Limits, ListenSettings, RecordSettings, TlsSettings
from ebb_replay.settings import SimulatorSettings
from ebb_replay.simulation.run import Setup
from ebb_scaler.settings import PoolSettings, ScalerSettings
from ebb_scaler.settings.implied import implied_values
from ebbcache.logs import LogSettings


class Settings(Section):
    listen: ListenSettings = ListenSettings()
    state_dir: Path = Path("~/.local/state/ebbcache")
    """Where ebbcache keeps what must survive a restart."""
    clock: Literal["wall", "replay"] = "wall"
    """With `replay`, policy time moves only by `EBB CLOCK`, so days of trace can run in minutes."""
    pool: PoolSettings = PoolSettings()
    prices: Prices = Prices()
    policy: PolicySettings = PolicySettings()
    classes: tuple[ClassSettings, ...] = Field(default=(), max_length=64)
    """Kinds of key with prices or rules of their own."""
    scaler: ScalerSettings = ScalerSettings()
    baseline: BaselineSettings = BaselineSettings()
    auth: AuthSettings = AuthSettings()
    tls: TlsSettings = TlsSettings()
    limits: Limits = Limits()
    coordination: CoordinationSettings = CoordinationSettings()
    log: LogSettings = LogSettings()
    record: RecordSettings = RecordSettings()
    simulator: SimulatorSettings = SimulatorSettings()

    def setup(self) -> Setup:
        """What a scaler or a simulation is given."""
        sections = (self.prices, self.policy, self.classes, self.pool, self.scaler, self.simulator)
        return Setup(*sections, baseline=self.baseline)

    @model_validator(mode="after")
    def _suit_provisioner(self) -> Self:
        # Through __dict__, since the model is frozen.
        for name, values in implied_values(self.pool).items():
            section = getattr(self, name)
            if name != "pool":
                values = {k: v for k, v in values.items() if k not in section.model_fields_set}
            self.__dict__[name] = section.model_copy(update=values)
        return self

    @model_validator(mode="after")
    def _check_recording(self) -> Self:
        if self.scaler.mode == "route" and self.record.folder:
            raise ValueError(
                "scaler.mode is route, which sees no accesses for record.folder. Use observe"
            )
        return self

    @model_validator(mode="after")
    def _check_exposure(self) -> Self:
        auth = self.auth
        if auth.all_users or auth.allow_remote_without_password or self.tls.client_ca_file:
            return self
        for name, address in (("redis", self.listen.redis), ("memcached", self.listen.memcached)):
            if address is not None and not is_local(address):
                raise ValueError(
                    f"listen.{name} is {address}, which other machines may reach, and there is no "
                    "password. Set auth.password, or auth.allow_remote_without_password: true"
                )
        return self
