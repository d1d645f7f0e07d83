from collections.abc import Collection

from ebb_policy.lbsc.history import History
from ebb_policy.lbsc.models import Models
from ebb_policy.lbsc.settings import LbscSettings
from ebb_policy.lbsc.splitting import Splitter

class Ranker:
    history: History
    models: Models
    splitter: Splitter
    inferences: int
    reused_inferences: int
    stored_keys: int

    def __init__(self, settings: LbscSettings) -> None: ...
    def observe(self, key_hash: int, is_read: bool, size_bytes: float, miss_cost: float) -> None:
        """A read or a write. It trains a model if it completes a batch."""
    def store(self, key_hash: int) -> None:
        """The key that was just observed is in the cache."""
    def drop(self, key_hash: int) -> None: ...
    def lowest(self, count: int, newcomers: Collection[int] = ()) -> list[int]:
        """Up to `count` stored keys, the least worth keeping first. They stay stored."""
