"""The connected clients of every protocol, and the limits that they share."""

import asyncio
import itertools
from collections.abc import Iterator

from ebb_proxy.server.connection import Connection
from ebb_proxy.settings import Limits
from ebb_proxy.transport.stats import Stats


class Clients:
    def __init__(self, limits: Limits, stats: Stats) -> None:
        self.limits = limits
        self.ids = itertools.count(1)
        self._stats = stats
        self._connected: dict[Connection, None] = {}
        self._none_left = asyncio.Event()

    @property
    def max_input_bytes(self) -> int:
        return self.limits.max_client_input

    def __len__(self) -> int:
        return len(self._connected)

    def __iter__(self) -> Iterator[Connection]:
        return iter(list(self._connected))

    def admit(self, connection: Connection) -> bool:
        if len(self) >= self.limits.max_clients:
            self._stats.refused_connections += 1
            return False
        self._stats.connections += 1
        self._connected[connection] = None
        self._none_left.clear()
        return True

    def remove(self, connection: Connection) -> None:
        self._connected.pop(connection, None)
        if not self._connected:
            self._none_left.set()

    async def drain(self, timeout_s: float) -> None:
        """Serve the requests that have been read, then close each client."""
        for connection in self:
            connection.leave()
        try:
            if self._connected:
                async with asyncio.timeout(timeout_s):
                    await self._none_left.wait()
        except TimeoutError:
            for connection in self:
                connection.abort()
