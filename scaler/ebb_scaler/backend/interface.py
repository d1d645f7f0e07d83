"""How the scaler and the proxy see each other. The proxy sits above, so it cannot be imported.

The scaler drives a `DataPath`, and the data path reports to a `Listener`.
"""

import ssl
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from ebb_policy.batch import AccessBatch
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

    def set_write_marks(self, warn_at_bytes: float, hold_at_bytes: float) -> None:
        """Tell the listener as `written_bytes` passes a mark. Writes wait at the second."""


class DataPath(Protocol):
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

    @property
    def tls(self) -> ssl.SSLContext | None:
        """For connections of the scaler's own."""

    async def delete(self, shard: int, keys: Sequence[Key]) -> None:
        """Delete keys of a shard, even those that a resize has yet to bring to it."""

    async def prepare(self, shard: int) -> None:
        """Give an empty instance what clients expect of all: functions, subscriptions."""


class Listener(Protocol):
    def consume(self, batch: AccessBatch) -> None:
        """Learn from requests that have been answered."""

    def needs_room(self, shard: int) -> None:
        """Writes to an instance have passed a mark."""

    def topology_changed(self) -> None:
        """A cluster has changed `owners` or `shards` by itself."""
