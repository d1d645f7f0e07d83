from collections.abc import Sequence

from ebb_policy.settings import KeyClass, Prices

class Gate:
    active: bool
    """Whether any class has a read-write policy."""

    def __init__(
        self, prices: Prices, classes: Sequence[KeyClass], max_keys: int, policy: str | None = None
    ) -> None:
        """With `policy`, it governs every key. Else each class's `read_write` does."""
    def reprice(
        self, prices: Prices, classes: Sequence[KeyClass], policy: str | None = None
    ) -> None: ...
    def __len__(self) -> int: ...
