"""What the scaler needs from a proxy whose slot map it decides."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.interface import DataPath


class StandalonePath(DataPath, Protocol):
    async def attach(self, instance: Instance) -> None:
        """Connect to an instance. A new shard serves nothing until it is given slots."""

    def detach(self, shard: int) -> None: ...

    async def reassign(self, owners: Sequence[int], sources: Mapping[int, int]) -> None:
        """Route by a new slot map. A key in a slot with a source is moved before it is served."""

    async def finish_moves(self) -> None:
        """Move every key that nobody has asked for since `reassign`. Safe to try again."""
