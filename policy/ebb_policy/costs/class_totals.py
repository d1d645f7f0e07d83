"""What one key class has cost so far."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ClassTotals:
    name: str
    hits: int
    misses: int
    miss_cost: float
    stored_bytes: int
    stored_byte_seconds: float
    write_cost: float
