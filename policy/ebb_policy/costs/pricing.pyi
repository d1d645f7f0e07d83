from collections.abc import Sequence

from ebb_policy.settings import KeyClass, Prices

MEMCACHED_PREFIX: bytes
"""Stands before a memcached key on the backends. Classes match the key without it."""

class Tariff:
    per_byte_second: float
    names: tuple[str, ...]
    """By class index. Index 0 is "default", for keys that match no class."""

    def __init__(self, prices: Prices, classes: Sequence[KeyClass] = ()) -> None: ...
    def class_index(self, key: bytes) -> int: ...
    def miss_cost(self, key: bytes, size_bytes: int) -> float: ...
    def write_cost(self, key: bytes) -> float: ...

def match_names(names: Sequence[str], old_names: Sequence[str]) -> list[int | None]: ...
