"""The clients that wait in a blocking command."""

import asyncio

from ebb_proxy.backends.backend import Backend
from ebb_proxy.backends.link import Link
from ebb_proxy.resp.replies import is_error
from ebb_proxy.routing.fleet import FleetObserver
from ebb_proxy.transport.request import FutureSink

_UNBLOCK_RETRY_S = 0.005


class Waiter:
    def __init__(self, slot: int, backend: Backend, link: Link) -> None:
        self.slot = slot
        self.sink = FutureSink()
        self.resume = False
        """It was woken by a resize, and should wait again on the key's new instance."""
        self._backend = backend
        self._link = link
        self._interrupted = False
        link.patient, link.parked = True, False

    def release_link(self) -> None:
        self._link.patient = False
        reply = self.sink.reply
        # A CLIENT UNBLOCK that is still on its way would wake the link's next user. After an
        # error, an ASKING may be left over.
        if self._interrupted or not reply.done() or reply.cancelled() or is_error(reply.result()):
            self._link.close()
        else:
            self._backend.links.give_back(self._link)

    async def interrupt(self, how: bytes = b"timeout", resume: bool = True) -> None:
        """Wake it on the server. To close the link could lose an element that was just popped."""
        self.resume = resume
        # More than once, because the command may not have reached the server yet.
        while not self.sink.reply.done():
            if self._link.transport is not None:
                self._interrupted = True
                client_id = b"%d" % (self._link.client_id or 0)
                reply = await self._backend.ask([b"CLIENT", b"UNBLOCK", client_id, how])
                if is_error(reply) or not self._link.client_id:
                    self._link.close()
            await asyncio.wait([self.sink.reply], timeout=_UNBLOCK_RETRY_S)


class Waiters(FleetObserver):
    def __init__(self) -> None:
        self.by_client: dict[int, Waiter] = {}

    async def slots_moving(self, slots: set[int]) -> None:
        await asyncio.gather(*(w.interrupt() for w in self.by_client.values() if w.slot in slots))
