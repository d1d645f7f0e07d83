"""WATCH on a cluster. Each key is watched where it is served, and EXEC checks that it still is."""

import asyncio
from dataclasses import dataclass

from ebb_proxy.backends.backend import Backend
from ebb_proxy.backends.link import Link
from ebb_proxy.commands.command import Command
from ebb_proxy.redis.handlers.interface import Client
from ebb_proxy.redis.state.watches import Watch, Watches
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import Frame
from ebb_proxy.resp.replies import is_error
from ebb_proxy.routing.cluster.fleet import ClusterFleet
from ebb_proxy.routing.cluster.redirects import Route


@dataclass(frozen=True)
class Watched:
    key: bytes
    slot: int
    backend: Backend
    link: Link
    asking: bool


class ClusterWatch(Watch):
    def __init__(self, watches: Watches) -> None:
        super().__init__(watches)
        self.by_key: dict[bytes, Watched] = {}

    def in_slot(self, slot: int | None) -> list[Watched]:
        return [each for each in self.by_key.values() if each.slot == slot]

    async def holds_apart_from(self, guard: Link | None) -> bool:
        """Checks all but `guard`'s watch, which is left for its node to judge with a commit."""
        # A node that no longer serves a key would not have seen it change.
        served = [
            _ask(each.link, each.asking, b"EXISTS", each.key) for each in self.by_key.values()
        ]
        unchanged = []
        for link in self.backend_by_link.keys() - {guard}:
            link.ask([b"MULTI"])
            unchanged.append(link.ask([b"EXEC"]))
        return all([not is_error(await reply) for reply in served]) and all(
            [await reply == b"*0\r\n" for reply in unchanged]
        )


def _ask(link: Link, asking: bool, *command: bytes) -> asyncio.Future[bytes]:
    if asking:
        link.ask([b"ASKING"])
    return link.ask(command)


async def watch(fleet: ClusterFleet, client: Client, frame: Frame, command: Command) -> bytes:
    session = client.session
    state = session.watch = session.watch or ClusterWatch(client.server.watches)
    assert isinstance(state, ClusterWatch)

    def send(key: bytes, route: Route) -> tuple[Link, asyncio.Future[bytes]]:
        link = state.link_to(route.backend, 0, client.protocol)
        if (outage := route.backend.links.outage) is not None:
            link.close()
            failed: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
            failed.set_result(outage)
            return link, failed
        return link, _ask(link, route.asking, b"WATCH", key)

    # One key a command, which a slot that is half moved never refuses.
    slots = {frame.argument(index): frame.slot(index) for index in command.key_indexes(frame)}
    routes = {key: Route(fleet, slot) for key, slot in slots.items() if key not in state.by_key}
    result = wire.OK
    for key, (link, waiting) in {key: send(key, route) for key, route in routes.items()}.items():
        route = routes[key]
        while (reply := await route.outcome(await waiting)) is None:
            link, waiting = send(key, route)
        state.backend_by_link[link] = route.backend
        state.by_key[key] = Watched(key, slots[key], route.backend, link, route.asking)
        if is_error(reply):
            state.spoiled, result = True, reply
    return result
