"""The keys that clients watch."""

from ebb_proxy.backends.backend import Backend
from ebb_proxy.backends.link import Link
from ebb_proxy.routing.fleet import FleetObserver


class Watch:
    def __init__(self, watches: "Watches") -> None:
        self.backend_by_link: dict[Link, Backend] = {}
        self.slots: set[int] = set()
        self.spoiled = False
        """A change might have gone unseen, so EXEC must fail as if it had been seen."""
        self._links: dict[tuple[Backend, int, int], Link] = {}
        self._watches = watches
        watches.active.add(self)

    def link_to(self, backend: Backend, db: int, protocol: int) -> Link:
        """It is this client's alone until the watch ends."""
        link = self._links.get((backend, db, protocol))
        if link is None or link.failure is not None:
            link = self._links[backend, db, protocol] = backend.links.borrow(db, protocol)
        return link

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
        links, self._links = self._links, {}
        for (backend, *_), link in links.items():
            link.ask([b"UNWATCH"])
            backend.links.give_back(link)


class Watches(FleetObserver):
    def __init__(self) -> None:
        self.active: set[Watch] = set()

    async def slots_moving(self, slots: set[int]) -> None:
        for watch in self.active:
            watch.spoiled |= not watch.slots.isdisjoint(slots)
