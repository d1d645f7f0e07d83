"""Keeps a second ebbcache away from a standalone pool that one is already running."""

import asyncio
import contextlib
import re
import secrets
from collections.abc import Iterable

from ebb_policy.errors import UserError
from ebb_scaler.backend.interface import Shard
from ebb_scaler.backend.replies import BackendError

_PREFIX = b"ebbcache-owner-"
_OWN_NAME = _PREFIX + secrets.token_hex(8).encode()
_OWNER = re.compile(rb" addr=(\S+) [^\n]* name=(%b\w+) [^\n]* idle=(\d+) " % _PREFIX)
# An owner speaks twice a second. The connection of one that died with its machine lingers, idle.
MAX_IDLE_S = 2


async def claim(shard: Shard) -> None:
    with contextlib.suppress(BackendError):
        await shard.call(b"CLIENT", b"SETNAME", _OWN_NAME)


async def refuse_if_claimed(shards: Iterable[Shard]) -> None:
    for shard in shards:
        if await _other_owner(shard):
            await asyncio.sleep(MAX_IDLE_S + 1.5)
            if address := await _other_owner(shard):
                raise UserError(
                    f"another ebbcache, at {address}, is running {shard.instance.name}. A "
                    "standalone pool has one proxy, which owns its slot map: two would move keys "
                    "apart and serve stale values. For several proxies use a Redis Cluster"
                )


async def _other_owner(shard: Shard) -> str:
    with contextlib.suppress(BackendError):
        for address, name, idle_s in _OWNER.findall(await shard.call(b"CLIENT", b"LIST")):
            if name != _OWN_NAME and int(idle_s) <= MAX_IDLE_S:
                return str(address.decode())
    return ""
