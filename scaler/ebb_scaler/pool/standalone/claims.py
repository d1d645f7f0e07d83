"""Keeps a second ebbcache away from a standalone pool that one is already running.

A claim is the name of a connection, so it writes no key and ends with its process. Whoever names
a connection and then sees no other such name has the server. Of two, the younger gives way.

An owner that fell silent may only be frozen. So its successor ends its claim and then its links,
and a new link carries nothing until the claim is seen to stand. No clock is trusted for that.
"""

import asyncio
import math
import re
import secrets
import time
from typing import NamedTuple

from ebb_policy.errors import UserError
from ebb_scaler.pool.standalone.interface import Probe

_OWNER = b"ebbcache-owner-"
_LINK = b"ebbcache-link-"
_NAMED = re.compile(rb"^id=(\d+) addr=(\S+) .* name=(ebbcache-\S+) .* idle=(\d+) ", re.MULTILINE)
# An owner speaks twice a second. The connection of one that died with its machine lingers, idle.
MAX_IDLE_S = 2
WAIT_S = MAX_IDLE_S + 1.5
POLL_S = 0.1


class Claimed(UserError):
    """Another ebbcache is running a server."""


class Names:
    """What one run of ebbcache calls its connections. An earlier run's names sort first."""

    def __init__(self) -> None:
        run = b"%016x%b" % (time.time_ns(), secrets.token_hex(4).encode())
        self.owner, self.link = _OWNER + run, _LINK + run


class _Connection(NamedTuple):
    id: bytes
    address: str
    name: bytes
    idle_s: int


class Claim:
    """On one server."""

    def __init__(self, names: Names, probe: Probe, server_name: str) -> None:
        self.probe = probe
        self._names = names
        self._server_name = server_name
        self._asking = asyncio.Lock()
        # When the last check began, if it passed.
        self._held_at_s = -math.inf
        self._is_released = False

    @property
    def is_held(self) -> bool:
        return self._held_at_s > -math.inf

    async def hold(self) -> None:
        """See that it stands, or else make it anew. Raises Claimed, or BackendError."""
        asked_at_s = time.monotonic()
        async with self._asking:
            # Links that open together share one check.
            if self._held_at_s > asked_at_s or self._is_released:
                return
            held_at_s, self._held_at_s = self._held_at_s, -math.inf
            now_s = time.monotonic()
            if now_s - held_at_s >= MAX_IDLE_S or not await self._stands():
                await self._take()
            self._held_at_s = now_s

    def release(self) -> None:
        self._is_released = True
        self.probe.close()

    async def _stands(self) -> bool:
        """The probe may have connected anew, and then it has no name."""
        name, pong = await self.probe.call_many([(b"CLIENT", b"GETNAME"), (b"PING",)])
        is_refused = isinstance(name, Exception) and not isinstance(pong, Exception)
        return is_refused or name == self._names.owner

    async def _take(self) -> None:
        deadline_s = time.monotonic() + WAIT_S
        named = False
        while True:
            owners = await self._others(_OWNER)
            rivals = sorted((it.name, it.address) for it in owners if it.idle_s <= MAX_IDLE_S)
            if named and not rivals:
                break
            if rivals and time.monotonic() > deadline_s:
                raise Claimed(
                    f"another ebbcache, at {rivals[0][1]}, is running {self._server_name}. A "
                    "standalone pool has one proxy, whatever its state_dir: two would move keys "
                    "apart and serve stale values. Stop the other, or for several proxies use a "
                    "Redis Cluster"
                )
            named = not rivals or self._names.owner < rivals[0][0]
            await self._ask(b"SETNAME", self._names.owner if named else b"")
            if rivals:
                await asyncio.sleep(POLL_S)
        await self._end(owners)
        await self._end(await self._others(_LINK))

    async def _others(self, prefix: bytes) -> list[_Connection]:
        return [
            _Connection(number, address.decode(), name, int(idle_s))
            for number, address, name, idle_s in _NAMED.findall(await self._ask(b"LIST"))
            if name.startswith(prefix) and name not in (self._names.owner, self._names.link)
        ]

    async def _end(self, connections: list[_Connection]) -> None:
        for each in connections:
            await self._ask(b"KILL", b"ID", each.id)

    async def _ask(self, *words: bytes) -> bytes:
        """A server that refuses CLIENT cannot be claimed, and is used all the same."""
        if self._is_released:
            return b""
        reply, pong = await self.probe.call_many([(b"CLIENT", *words), (b"PING",)])
        if isinstance(pong, Exception):
            raise pong
        return reply if isinstance(reply, bytes) else b""
