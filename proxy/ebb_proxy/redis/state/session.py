"""What a Redis client has set up on its connection, beyond the database and protocol."""

import time
from dataclasses import dataclass, field

from ebb_proxy.backends.backend import Backend
from ebb_proxy.backends.link import Link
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
    _links: dict[tuple[Backend, int, int], Link] = field(default_factory=dict)

    def own_link(self, backend: Backend, db: int, protocol: int) -> Link:
        """A connection for WATCH and blocking commands. It is kept, as they tend to recur."""
        self._links = {key: link for key, link in self._links.items() if link.failure is None}
        if (backend, db, protocol) not in self._links:
            self._links[backend, db, protocol] = backend.links.open(db, protocol)
        return self._links[backend, db, protocol]

    def release(self) -> None:
        if self.subscriber is not None:
            self.subscriber.close()
        if self.watch is not None:
            self.watch.end()
        for link in self._links.values():
            link.close()
        self.transaction = self.watch = self.subscriber = None
