from ebb_policy.batch import AccessBatch
from ebb_policy.readwrite.gate import Gate
from ebb_policy.virtual_cache import VirtualCache

class GatedCache:
    def __init__(self, gate: Gate, cache: VirtualCache) -> None: ...
    def hear(self, batch: AccessBatch) -> None:
        """Live: what the backends have answered. The virtual cache is told separately."""
    def governs(self, key: bytes) -> bool: ...
    def drops(self, write: AccessBatch) -> bool:
        """Live: count one command's plain writes, and say whether all of their keys are out."""
    def spare(self, keys: AccessBatch) -> None:
        """Live: these keys are about to be locks, counters or other types."""
    def consume(self, batch: AccessBatch) -> None:
        """In a simulation: play a trace through the gate into the virtual cache."""
