"""Asking a server, and reading what it says."""

from collections.abc import Collection, Sequence
from typing import Any, Protocol

# How long a script waits for its keys to move home, and what it is told after that.
GATHERING_S = 30.0
STILL_GATHERING = "TRYAGAIN ebbcache is still moving this script's keys together"
A_REPLICA = "a replica, which takes no writes and may be stale"


class BackendError(Exception):
    """An instance refused a command, or could not be reached."""


class NoRoom(BackendError):
    """Keys that may not be evicted do not fit where a resize would put them."""

    slots: Collection[int] = ()
    """If a move found that out: the slots that still have keys to move."""


class Server(Protocol):
    @property
    def run_id(self) -> str:
        """Of the process that last answered. Empty if it has not said."""

    async def call(self, *command: bytes, db: int = 0) -> Any:
        """Send one command past any pause, and decode its reply. Raises BackendError."""

    async def call_many(self, commands: Sequence[Sequence[bytes]], db: int = 0) -> list[Any]:
        """As `call`, pipelined. Errors are returned in their place."""


def is_blocked(reply: object) -> bool:
    """Whether a server never takes this command, rather than failing it just now."""
    return isinstance(reply, BackendError) and "unknown command" in str(reply)


def is_busy(reply: object) -> bool:
    """Whether an error shows that the server is alive, and only cannot serve us just now."""
    signs = ("BUSY ", "is loading the dataset", "max number of clients")
    return isinstance(reply, BackendError) and any(sign in str(reply) for sign in signs)


def parse_info(text: bytes) -> dict[str, str]:
    lines = text.decode(errors="replace").splitlines()
    return {name: value for name, colon, value in (line.partition(":") for line in lines) if colon}
