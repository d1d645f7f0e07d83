"""Keeps a second ebbcache away from a standalone pool that one is already running.

A claim is the name of a connection, so it writes no key and ends with its process. Whoever names
a connection and then sees no other such name has the server. Of two, the younger gives way.

An owner that fell silent may only be frozen. So its successor ends its claim and then its links,
and a new link carries nothing until the claim is seen to stand. No clock is trusted for that.
"""

import asyncio
import contextlib
import logging
import math
import re
import secrets
import time
from collections import deque
from typing import NamedTuple

from ebb_policy.errors import UserError
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.pool.standalone.interface import Probe

log = logging.getLogger(__name__)

_OWNER = b"ebbcache-owner-"
_LINK = b"ebbcache-link-"
_NAMED = re.compile(rb"(?m)^id=(\d+) addr=(\S+) .* name=(ebbcache-\w+-\w{24}) .* idle=(\d+) ")
# An owner speaks twice a second. The connection of one that died with its machine lingers, idle.
MAX_IDLE_S = 2
WAIT_S = MAX_IDLE_S + 1.5
POLL_S = 0.1
# An owner that only lost its connection is back within this many.
GRACE_POLLS = 10
# Forgetting one costs only a second warning, and a wait.
MAX_REPLACED_RUNS = 64


class Claimed(UserError):
    """Another ebbcache is running a server."""


class Claimant:
    """One run of ebbcache. An earlier run's names sort first."""

    def __init__(self) -> None:
        run = b"%016x%b" % (time.time_ns(), secrets.token_hex(4).encode())
        self.owner_name, self.link_name = _OWNER + run, _LINK + run
        self.replaced_runs: deque[bytes] = deque(maxlen=MAX_REPLACED_RUNS)


class _Connection(NamedTuple):
    id: bytes
    address: str
    name: bytes
    idle_s: int

    @property
    def run(self) -> bytes:
        return self.name.rpartition(b"-")[2]

    @property
    def host(self) -> str:
        return self.address.rpartition(":")[0]

    @property
    def is_live_owner(self) -> bool:
        return self.name.startswith(_OWNER) and self.idle_s <= MAX_IDLE_S


class Claim:
    """On one server."""

    def __init__(self, claimant: Claimant, probe: Probe, server_name: str) -> None:
        self.probe = probe
        self.is_late = False
        """The server did not answer at first, so an owner may have lost its connection too."""
        self._claimant = claimant
        self._server_name = server_name
        self._asking = asyncio.Lock()
        # When the last check began, if it passed.
        self._held_at_s = -math.inf
        self._was_held = self._is_released = False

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
                now_s = await self._take()
            self._held_at_s, self._was_held = now_s, True

    async def has_rival(self) -> bool:
        # The first try may only find that the rival has closed our connection.
        for _ in range(2):
            with contextlib.suppress(BackendError):
                return any(each.is_live_owner for each in await self._others())
        return False

    def release(self) -> None:
        self._is_released = True
        self.probe.close()

    async def _stands(self) -> bool:
        """The probe may have connected anew, and then it has no name."""
        name, pong = await self.probe.call_many([(b"CLIENT", b"GETNAME"), (b"PING",)])
        is_refused = isinstance(name, Exception) and not isinstance(pong, Exception)
        return is_refused or name == self._claimant.owner_name

    async def _take(self) -> float:
        """Returns when the claim was last seen to stand.

        Dated from before the wait, it would at once look stale and be contested again, which the
        run that it replaced would win by being older.
        """
        others = await self._wait_for_turn()
        for each in others:
            if each.run not in self._claimant.replaced_runs:
                self._claimant.replaced_runs.append(each.run)
                log.warning("Taking over from a silent ebbcache on %s", each.host)
        await self._end([each for each in others if each.name.startswith(_OWNER)])
        asked_at_s = time.monotonic()
        await self._end([each for each in await self._others() if each.name.startswith(_LINK)])
        return asked_at_s

    async def _wait_for_turn(self) -> list[_Connection]:
        """Returns what silent runs have left. A newcomer must not profit from a server's fault."""
        own_name, deadline_s = self._claimant.owner_name, time.monotonic() + WAIT_S
        is_named, is_wary, quiet_polls = False, self.is_late, 0
        rival: _Connection | None = None
        try:
            while True:
                others = await self._others()
                is_wary |= any(each.run not in self._claimant.replaced_runs for each in others)
                live = [each for each in others if each.is_live_owner]
                rival = min(live, key=lambda each: each.name, default=rival)
                if rival and live and time.monotonic() > deadline_s:
                    raise self._claimed_by(rival)
                quiet_polls = quiet_polls + 1 if is_named and not live else 0
                if quiet_polls > (GRACE_POLLS if is_wary and not self._was_held else 0):
                    return others
                is_named = all(own_name < each.name for each in live)
                await self._ask(b"SETNAME", own_name if is_named else b"")
                if live or quiet_polls:
                    await asyncio.sleep(POLL_S)
        except BackendError:
            if rival is None or self._was_held:
                raise
            raise self._claimed_by(rival) from None

    def _claimed_by(self, rival: _Connection) -> Claimed:
        return Claimed(
            f"{self._server_name} is in use by another ebbcache, on {rival.host}. A pool of plain "
            "servers has one proxy, whatever its state_dir, as two would serve stale values. For "
            "several proxies, use a Redis Cluster"
        )

    async def _others(self) -> list[_Connection]:
        return [
            _Connection(number, address.decode(), name, int(idle_s))
            for number, address, name, idle_s in _NAMED.findall(await self._ask(b"LIST"))
            if name not in (self._claimant.owner_name, self._claimant.link_name)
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
