"""What a Redis client has set up on its connection, beyond the database and protocol."""

import time
from dataclasses import dataclass, field

from ebb_proxy.commands.command import Command
from ebb_proxy.redis.state.subscribers import Subscriber
from ebb_proxy.redis.state.watches import Watch
from ebb_proxy.resp.frame import Frame


@dataclass
class Transaction:
    queued: list[tuple[Frame, Command]] = field(default_factory=list)
    failed: bool = False
    size_bytes: int = 0


@dataclass(eq=False)
class Session:
    id: int
    user: str | None = None
    """None until the client has authenticated."""
    name: bytes = b""
    library: dict[bytes, bytes] = field(default_factory=dict)
    transaction: Transaction | None = None
    watch: Watch | None = None
    subscriber: Subscriber | None = None
    opened_at_s: float = field(default_factory=time.monotonic)

    def release(self) -> None:
        if self.subscriber is not None:
            self.subscriber.close()
        if self.watch is not None:
            self.watch.end()
        self.transaction = self.watch = self.subscriber = None
