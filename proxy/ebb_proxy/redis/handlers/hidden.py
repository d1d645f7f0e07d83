"""Keeps the keys that ebbcache's processes share out of clients' listings and counts."""

import asyncio

from ebb_proxy.commands.command import Command
from ebb_proxy.redis.client import RedisClient
from ebb_proxy.redis.handlers.plan import Job, Planner, handler_of
from ebb_proxy.resp import wire
from ebb_proxy.resp.decode import decode
from ebb_proxy.resp.frame import Frame
from ebb_proxy.routing.fleet import Fleet
from ebb_scaler.backend.keys import SHARED_KEYS

_ENCODED = frozenset(map(wire.bulk, SHARED_KEYS.values()))


def hides(client: RedisClient) -> bool:
    return client.server.fleet.hides_shared_keys and client.db == 0


def visible(client: RedisClient, encoded_keys: list[bytes]) -> list[bytes]:
    return [key for key in encoded_keys if key not in _ENCODED] if hides(client) else encoded_keys


async def count_shared_keys(fleet: Fleet) -> int:
    """How many exist now. It also brings `fleet.shared_key_ttls` up to date."""
    if fleet.hides_shared_keys:
        asked = (fleet.ask_owner(key, (b"PTTL", key)) for key in SHARED_KEYS.values())
        ttls = map(decode, await asyncio.gather(*asked))
        fleet.shared_key_ttls = [ttl for ttl in ttls if isinstance(ttl, int) and ttl >= -1]
    return len(fleet.shared_key_ttls)


def counting(planner: Planner) -> Job:
    """For a plan that reads `fleet.shared_key_ttls`."""

    async def handle(client: RedisClient, frame: Frame, command: Command) -> bytes:
        await count_shared_keys(client.server.fleet)
        return await handler_of(planner)(client, frame, command)

    return handle
