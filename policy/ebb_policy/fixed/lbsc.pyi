from ebb_policy.fixed.base import FixedCache
from ebb_policy.lbsc.ranker import Ranker
from ebb_policy.lbsc.settings import LbscSettings

class Lbsc(FixedCache):
    ranker: Ranker

    def configure(self, settings: LbscSettings) -> None:
        """Replace the default settings, before the first access."""
