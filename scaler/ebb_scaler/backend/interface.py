"""What the scaler needs from the proxy, which sits above it and so cannot be imported."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.keys import Key
from ebb_scaler.backend.replies import Server


class Shard(Server, Protocol):
    """The proxy's connections to one instance."""

    largest_write_bytes: float
    """A larger write is refused without being sent."""

    @property
    def instance(self) -> Instance: ...

    @property
    def up(self) -> bool: ...

    @property
    def written_bytes(self) -> int:
        """A running total of the writes sent to it."""

    @property
    def held_bytes(self) -> int:
        """The size of the write that waits for room, if one does."""

    async def identify(self) -> str:
        """The server's run ID, which changes when it restarts."""

    @property
    def is_cut_off(self) -> bool: ...

    def cut_off(self, reason: str) -> None:
        """Fail every request until the shard is attached again."""

    def paused(self) -> AbstractAsyncContextManager[None]:
        """Inside this, no client's request is on its way to the instance or back."""

    async def delete(self, keys: Sequence[Key]) -> None:
        """Delete keys of this shard, even those that a resize has yet to bring to it."""

    def set_write_marks(self, warn_at_bytes: float, hold_at_bytes: float) -> None:
        """Call `on_pressure` as `written_bytes` passes a mark. Writes wait at the second."""


class DataPath(Protocol):
    on_pressure: Callable[[int], None]

    @property
    def shards(self) -> Mapping[int, Shard]: ...

    @property
    def owners(self) -> Sequence[int]:
        """The shard that serves each slot."""

    @property
    def requests(self) -> int: ...

    @property
    def hash_seed(self) -> int: ...

    def flush_accesses(self) -> None:
        """Hand the policy every access that has been answered so far."""

    async def attach(self, instance: Instance) -> None:
        """Connect to an instance. A new shard serves nothing until it is given slots."""

    async def prepare(self, shard: int) -> None:
        """Give an empty instance what clients expect of all: functions, subscriptions."""

    def detach(self, shard: int) -> None: ...

    async def reassign(self, owners: Sequence[int], sources: Mapping[int, int]) -> None:
        """Route by a new slot map. A key in a slot with a source is moved before it is served."""

    async def finish_moves(self) -> None:
        """Move every key that nobody has asked for since `reassign`. Safe to try again."""
