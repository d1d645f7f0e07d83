"""What the scaler needs from the proxy, which sits above it and so cannot be imported."""

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol

from ebb_scaler.provisioners.base import Instance

Key = tuple[int, bytes]
"""A database number and a key in it."""

SHARED_KEYS = {
    name: b"{ebbcache}:" + name.encode()
    for name in ("inbox", "replies", "lease", "ledger", "plan", "commit")
}
"""Where several ebbcache processes meet, in database 0. Clients are not shown these keys."""


class BackendError(Exception):
    """An instance refused a command, or could not be reached."""


class Shard(Protocol):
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

    async def call(self, *command: bytes, db: int = 0) -> Any:
        """Send one command past any pause, and decode its reply. Raises BackendError."""

    async def call_many(self, commands: Sequence[Sequence[bytes]], db: int = 0) -> list[Any]:
        """As `call`, pipelined. Errors are returned in their place."""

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


def is_blocked(reply: object) -> bool:
    """Whether a server never takes this command, rather than failing it just now."""
    return isinstance(reply, BackendError) and "unknown command" in str(reply)


def parse_info(text: bytes) -> dict[str, str]:
    lines = text.decode(errors="replace").splitlines()
    return {name: value for name, colon, value in (line.partition(":") for line in lines) if colon}


async def scan_keys(shard: Shard, pattern: bytes = b"*") -> AsyncIterator[tuple[int, list[bytes]]]:
    """Every key of an instance, as a database number and a page of its keys."""
    [listing] = await shard.call_many([(b"INFO", b"keyspace")])
    if isinstance(listing, Exception) and not is_blocked(listing):
        raise listing
    dbs = [0]  # all that a serverless cache has, which may not list them
    if isinstance(listing, bytes) and b"# Keyspace" in listing:
        dbs = [int(name[2:]) for name in parse_info(listing) if name.startswith("db")]
    for db in dbs:
        cursor = b"0"
        while True:
            cursor, names = await shard.call(
                b"SCAN", cursor, b"MATCH", pattern, b"COUNT", b"256", db=db
            )
            yield db, names
            if cursor == b"0":
                break
