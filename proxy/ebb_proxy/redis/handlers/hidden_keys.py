"""Keeps the keys that ebbcache's processes share out of clients' listings and counts."""

from ebb_proxy.commands.command import Command
from ebb_proxy.redis.handlers.interface import Client, Job
from ebb_proxy.redis.handlers.plan import Planner, handler_of
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import Frame
from ebb_scaler.backend.keys import SHARED_KEYS

_ENCODED = frozenset(map(wire.bulk, SHARED_KEYS.values()))


def hides(client: Client) -> bool:
    return bool(client.server.fleet.shared_keys) and client.db == 0


def visible(client: Client, encoded_keys: list[bytes]) -> list[bytes]:
    return [key for key in encoded_keys if key not in _ENCODED] if hides(client) else encoded_keys


def counting(planner: Planner) -> Job:
    """For a plan that reads `fleet.shared_key_ttls`."""

    async def handle(client: Client, frame: Frame, command: Command) -> bytes:
        count = handler_of(planner)
        return await client.server.fleet.count_keys(lambda: count(client, frame, command))

    return handle
