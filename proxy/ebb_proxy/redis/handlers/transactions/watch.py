"""WATCH. The instances do the watching, on connections of the client's own."""

from ebb_proxy.backends.backend import Backend
from ebb_proxy.backends.link import Link
from ebb_proxy.commands.command import Command
from ebb_proxy.redis.client import RedisClient
from ebb_proxy.redis.handlers.plan import first_reply, submit
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import Frame
from ebb_proxy.resp.replies import is_error
from ebb_proxy.routing.fleet import FleetObserver
from ebb_proxy.transport.request import keys_of


class Watch:
    def __init__(self, watches: "Watches") -> None:
        self.backend_by_link: dict[Link, Backend] = {}
        self.slots: set[int] = set()
        self.spoiled = False
        """A change might have gone unseen, so EXEC must fail as if it had been seen."""
        self._watches = watches
        watches.active.add(self)

    @property
    def broken(self) -> bool:
        return self.spoiled or any(link.failure for link in self.backend_by_link)

    async def holds(self) -> bool:
        """Whether no watched key has changed. An empty transaction tells, and ends the watch."""
        replies = []
        for link in self.backend_by_link:
            link.ask([b"MULTI"])
            replies.append(link.ask([b"EXEC"]))
        return all([await reply == b"*0\r\n" for reply in replies])

    def end(self) -> None:
        self._watches.active.discard(self)
        for link in self.backend_by_link:
            link.ask([b"UNWATCH"])


class Watches(FleetObserver):
    def __init__(self) -> None:
        self.active: set[Watch] = set()

    async def slots_moving(self, slots: set[int]) -> None:
        for watch in self.active:
            watch.spoiled |= not watch.slots.isdisjoint(slots)


async def watch(client: RedisClient, frame: Frame, command: Command) -> bytes:
    session, fleet = client.session, client.server.fleet
    indexes = command.key_indexes(frame)
    async with fleet.slot_map_lock.steady():
        state = session.watch = session.watch or Watch(client.server.watches)
        state.slots.update(map(frame.slot, indexes))
        waits = []
        for backend, own in fleet.router.group_keys(frame, indexes).items():
            link = session.own_link(backend, client.db, client.protocol)
            state.backend_by_link[link] = backend
            keys = keys_of(frame, own, client.db)
            waits.append(submit(client, backend, frame.select(own, 1), keys, link))
        reply = first_reply([await wait for wait in waits])
        state.spoiled |= is_error(reply)
    return reply


def unwatch(
    client: RedisClient, frame: Frame | None = None, command: Command | None = None
) -> bytes:
    if client.session.watch is not None:
        client.session.watch.end()
        client.session.watch = None
    return wire.OK
