"""Keeps a second ebbcache away from a standalone pool that one is already running.

A claim is the name of a connection, so it writes no key and ends with its process. Whoever names
a connection and then sees no other such name has the server. Of two, the younger gives way.
"""

import asyncio
import re
import secrets
import time

from ebb_policy.errors import UserError
from ebb_scaler.backend.replies import Server

_PREFIX = b"ebbcache-owner-"
_OWNER = re.compile(rb" addr=(\S+) [^\n]* name=(%b\w+) [^\n]* idle=(\d+) " % _PREFIX)
# An owner speaks twice a second. The connection of one that died with its machine lingers, idle.
MAX_IDLE_S = 2
WAIT_S = MAX_IDLE_S + 1.5
POLL_S = 0.1


class Claimed(UserError):
    """Another ebbcache is running a server."""


class Claimant:
    def __init__(self) -> None:
        self._name = b"%b%016x%b" % (_PREFIX, time.time_ns(), secrets.token_hex(4).encode())

    async def take(self, server: Server, server_name: str) -> None:
        """Raises Claimed, or BackendError."""
        deadline_s = time.monotonic() + WAIT_S
        named = False
        while True:
            rivals = await self._rivals(server)
            if named and not rivals:
                return
            if rivals and time.monotonic() > deadline_s:
                raise Claimed(
                    f"another ebbcache, at {rivals[min(rivals)]}, is running {server_name}. A "
                    "standalone pool has one proxy, whatever its state_dir: two would move keys "
                    "apart and serve stale values. Stop the other, or for several proxies use a "
                    "Redis Cluster"
                )
            named = all(self._name < rival for rival in rivals)
            await _ask(server, b"SETNAME", self._name if named else b"")
            if rivals:
                await asyncio.sleep(POLL_S)

    async def renew(self, server: Server) -> None:
        await _ask(server, b"SETNAME", self._name)

    async def _rivals(self, server: Server) -> dict[bytes, str]:
        return {
            name: address.decode()
            for address, name, idle_s in _OWNER.findall(await _ask(server, b"LIST"))
            if name != self._name and int(idle_s) <= MAX_IDLE_S
        }


async def _ask(server: Server, *words: bytes) -> bytes:
    """A server that refuses CLIENT cannot be claimed, and is used all the same."""
    reply, pong = await server.call_many([(b"CLIENT", *words), (b"PING",)])
    if isinstance(pong, Exception):
        raise pong
    return reply if isinstance(reply, bytes) else b""
