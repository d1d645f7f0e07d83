"""What the scaler needs from a proxy whose slot map it decides."""

from collections.abc import Mapping
from typing import Protocol

from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.interface import DataPath, Fence
from ebb_scaler.backend.replies import Server
from ebb_scaler.state.slot_map import SlotMap


class Probe(Server, Protocol):
    """One connection to a server. Once it has broken, a call fails, and the next connects anew."""

    def close(self) -> None: ...


class StandalonePath(DataPath, Protocol):
    may_drop_strays: bool
    fence: Fence | None
    """Set before the first instance is attached."""

    def probe(self, instance: Instance, timeout_s: float, fenced: bool = False) -> Probe:
        """Ask a server that need not be attached. The caller closes it.

        One that changes keys must be `fenced`.
        """

    async def attach(self, instance: Instance, refused: Mapping[str, str]) -> None:
        """Connect to an instance. A new shard serves nothing until it is given slots.

        `refused` is as for `Shard.refuse_servers`, and holds from the first connection.
        """

    def detach(self, shard: int) -> None: ...

    async def reassign(self, slot_map: SlotMap) -> None:
        """Route by a new slot map. A key that has a source is moved before it is served."""

    async def finish_moves(self) -> None:
        """Move every key that nobody has asked for since `reassign`. Safe to try again.

        Raises NoRoom once only keys that find no room are left.
        """
