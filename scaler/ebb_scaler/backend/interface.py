"""How the scaler and the proxy see each other. The proxy sits above, so it cannot be imported.

The scaler drives a `DataPath`, and the data path reports to a `Listener`.
"""

import math
import ssl
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol

from ebb_policy.batch import AccessBatch
from ebb_policy.classes.globs import Homes
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.keys import Key
from ebb_scaler.backend.replies import Server


class Room(NamedTuple):
    """What a proxy may write to an instance. By default, anything."""

    warn_bytes: float = math.inf
    """Past this it tells its listener."""
    hold_bytes: float = math.inf
    """Past this, writes wait."""
    capacity_bytes: float = math.inf
    refuse_from_bytes: float = math.inf
    """The writes that wait now, and need this much or more, get an error."""
    server_refuses: bool = False
    """When the server is full it refuses writes, and evicts nothing."""


class Shortage(NamedTuple):
    """The first write that waits for room, if one does."""

    size_bytes: int = 0
    waited_s: float = 0.0
    slot: int = -1


class UnsafeScript(NamedTuple):
    """A script that is safe only if its whole database is on one instance."""

    db: int
    """Or `EVERY_DATABASE`."""
    script: str
    """Its SHA1, or a function's name."""
    reason: str
    example: bytes = b""
    """A key, or the beginning of one, that a class could bring home in place of the database.

    A beginning ends in a zero byte.
    """


class Fence(NamedTuple):
    """Keeps this proxy's commands from a server that another has taken over."""

    link_name: bytes
    """Every connection bears it, so that a successor can end them all."""
    confirm: Callable[[Instance], Awaitable[None]]
    """A new connection waits for this once it is named. Raises BackendError."""


class Shard(Server, Protocol):
    """The proxy's connections to one instance."""

    @property
    def instance(self) -> Instance: ...

    @property
    def up(self) -> bool: ...

    @property
    def written_bytes(self) -> int:
        """A running total of the writes sent to it."""

    @property
    def arrived_bytes(self) -> int:
        """A running total of the keys that this process has moved to it."""

    @property
    def shortage(self) -> Shortage: ...

    def refuse_servers(self, description_by_run_id: Mapping[str, str]) -> None:
        """Send no request to these servers, should the address come to lead to one."""

    def go_down(self, reason: str) -> None:
        """Fail every request until a new connection reaches a server that is not refused."""

    @property
    def is_cut_off(self) -> bool: ...

    def cut_off(self, reason: str) -> None:
        """Fail every request until the shard is attached again."""

    def paused(self) -> AbstractAsyncContextManager[None]:
        """Inside this, no client's request is on its way to the instance or back."""

    def grant(self, room: Room, since_bytes: int) -> None:
        """`room` counts from the moment at which `written_bytes` was `since_bytes`."""


class DataPath(Protocol):
    @property
    def shards(self) -> Mapping[int, Shard]: ...

    @property
    def owners(self) -> Sequence[int]:
        """The shard that serves each slot."""

    @property
    def homes(self) -> Homes:
        """The keys that count as being in slot 0."""

    @property
    def requests(self) -> int: ...

    @property
    def own_lookups(self) -> int:
        """A running total of the keys that this process has looked up for no client."""

    @property
    def sent_bytes(self) -> int:
        """A running total of all that this process has sent to instances."""

    @property
    def hash_seed(self) -> int: ...

    def flush_accesses(self) -> None:
        """Hand the policy every access that has been answered so far."""

    @property
    def timeout_s(self) -> float:
        """How long a request may wait on an instance."""

    @property
    def tls(self) -> ssl.SSLContext | None:
        """For connections of the scaler's own."""

    def sources_of(self, shard: int) -> Collection[int]:
        """The shards from which this process is moving keys to that one."""

    async def delete(self, shard: int, keys: Sequence[Key]) -> None:
        """Delete keys of a shard, even those that a resize has yet to bring to it."""

    async def prepare(self, shard: int) -> None:
        """Give an empty instance what clients expect of all: functions, subscriptions."""


class Listener(Protocol):
    def consume(self, batch: AccessBatch) -> None:
        """Learn from requests that have been answered."""

    def needs_room(self, shard: int) -> None:
        """Writes to an instance have passed a mark."""

    async def make_room(self, shard: int, size_bytes: int) -> None:
        """For keys that are about to be moved there. Raises NoRoom."""

    async def keep_whole(self, script: UnsafeScript) -> None:
        """Returns once the database is at home. Raises BackendError, with what to do about it."""

    def keep_together(self, slots: Collection[int]) -> None:
        """Commands keep borrowing among these slots, so they would do better on one instance."""

    def topology_changed(self) -> None:
        """A cluster has changed `owners` or `shards` by itself."""
