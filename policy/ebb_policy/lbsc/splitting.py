"""Which stored keys are worth sampling: victims seldom have a high miss price per byte.

Definition 2 and Algorithm 2 of the LBSC+ paper. Its threshold rises by 0.1 in units that it does
not give. Ours rises by a tenth of itself, which suits any currency.
"""

from ebb_policy.lbsc.settings import LbscSettings
from ebb_policy.units import GB

CALM_EVICTIONS = 500  # the paper's T1
EVICTIONS_PER_PROBE = 100  # its T2
STEP = 1.1


class Splitter:
    def __init__(self, settings: LbscSettings) -> None:
        self.price_per_byte = 0.0 if settings.splitting == "off" else settings.split_per_gb / GB
        self.only_cheap = settings.splitting == "static"
        """Whether the next sample leaves out the keys above `price_per_byte`."""
        self._dynamic = settings.splitting == "dynamic"
        self._calm = self._since_probe = 0

    def record(self, evictions: int, dearest_per_byte: float) -> bool:
        """Hear of the victims of one sample. True if that moved the threshold."""
        if not self._dynamic:
            return False
        moved = not self.only_cheap and dearest_per_byte > self.price_per_byte
        if moved:
            self.price_per_byte = self.price_per_byte * STEP or dearest_per_byte
        if self._calm < CALM_EVICTIONS:
            self._calm = 0 if moved else self._calm + evictions
        else:
            self._since_probe = self._since_probe + evictions if self.only_cheap else 0
        self.only_cheap = self._calm >= CALM_EVICTIONS and self._since_probe < EVICTIONS_PER_PROBE
        return moved
