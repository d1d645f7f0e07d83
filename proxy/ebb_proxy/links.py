"""Every connection to one instance, and whether that instance can be reached."""

import asyncio
import logging
import random
import ssl
from typing import cast

from ebb_proxy.link import Link, unavailable
from ebb_proxy.recorder import Recorder
from ebb_proxy.request import Request
from ebb_proxy.resp import wire
from ebb_proxy.resp.decode import decode
from ebb_proxy.resp.replies import is_error
from ebb_proxy.settings import Limits
from ebb_proxy.writer import Turn
from ebb_scaler.data_path import parse_info
from ebb_scaler.provisioners.base import Instance

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.02
LONGEST_RETRY_S = 1.0


class LinkOptions:
    """Shared by every instance's links, so that a reload reaches them all."""

    def __init__(self, limits: Limits, tls: ssl.SSLContext | None) -> None:
        self.update(limits, tls)

    def update(self, limits: Limits, tls: ssl.SSLContext | None) -> None:
        self.timeout_s = limits.backend_timeout
        self.reads_miss = limits.reads_when_down == "miss"
        self.tls = tls


class Links:
    def __init__(
        self, turn: Turn, recorder: Recorder, instance: Instance, options: LinkOptions
    ) -> None:
        self.instance = instance
        # While the instance is down, the error that requests get at once.
        self.outage: bytes | None = None
        self.is_cut_off = False
        self.run_id = ""
        self._turn = turn
        self._recorder = recorder
        self._options = options
        self._shared: dict[tuple[int, int], Link] = {}
        self._all: set[Link] = set()
        self._recent: Link | None = None
        self._probing: asyncio.Task[None] | None = None

    def send(self, request: Request) -> None:
        if self.outage is not None:
            self._fail(request, self.outage)
        elif request.link is None:
            self.shared(request.db, request.protocol).send(request)
        else:
            cast("Link", request.link).send(request)

    def shared(self, db: int, protocol: int) -> Link:
        link = self._recent
        if link is None or link.db != db or link.protocol != protocol:
            link = self._shared.get((db, protocol))
        if link is None or link.failure is not None:
            link = self._shared[db, protocol] = self.open(db, protocol)
        self._recent = link
        return link

    def open(self, db: int, protocol: int) -> Link:
        """A link for one client alone. The caller closes it."""
        tls = self._options.tls if self.instance.endpoint.tls else None
        link = Link(
            self._turn, self._recorder, self.instance, tls, db, protocol, self._go_down, self._fail
        )
        self._all.add(link)
        return link

    async def drain(self) -> None:
        """Wait until all that was sent so far has been answered."""
        barriers = [link.ask([b"PING"]) for link in self._all if link.busy and not link.patient]
        for barrier in barriers:
            await barrier

    def forget_scripts(self) -> None:
        for link in self._all:
            link.scripts.clear()

    def check(self) -> None:
        self._all = {link for link in self._all if link.failure is None}
        for link in list(self._all):
            link.check()

    def use(self, instance: Instance) -> None:
        """New connections go to this instance, with its credentials."""
        self.instance = instance
        if self.is_cut_off:
            self.is_cut_off = False
            self.outage = None

    def cut_off(self, reason: str) -> None:
        self.is_cut_off = True
        self._close(reason)

    def _close(self, reason: str) -> None:
        self.outage = unavailable(self.instance.name, reason)
        if self._probing is not None:
            self._probing.cancel()
        for link in list(self._all):
            link.close(reason)

    def _fail(self, request: Request, error: bytes) -> None:
        name = request.command.name if request.command is not None else b""
        if self._options.reads_miss and (name == b"mget" or name == b"get"):
            miss = wire.nil(request.protocol)
            error = miss if name == b"get" else wire.array([miss] * (request.frame.count - 1))
        request.sink.on_reply(request, error)

    def _go_down(self, reason: str) -> None:
        if self.outage is not None:
            return
        log.warning("Instance %s is unavailable: %s", self.instance.name, reason)
        abandoned = [link.client_id for link in self._all if link.busy and link.client_id]
        self._close(reason)
        self._probing = asyncio.create_task(self._probe(abandoned))

    async def _probe(self, abandoned_ids: list[int]) -> None:
        """Each try is a new connection, and so a new look-up of the name."""
        wait_s = FIRST_RETRY_S
        while True:
            link = self.open(0, 2)
            try:
                if not is_error(await link.ask([b"PING"])):
                    await self._end_connections(link, abandoned_ids)
                    if link.failure is None:
                        break
            finally:
                link.close()
            await asyncio.sleep(wait_s * random.uniform(0.5, 1))
            wait_s = min(2 * wait_s, LONGEST_RETRY_S)
        log.info("Instance %s is back", self.instance.name)
        self.outage = None

    async def _end_connections(self, link: Link, client_ids: list[int]) -> None:
        """A thawed server still runs what our old sockets hold, perhaps after a newer write."""
        info = decode(await link.ask([b"INFO", b"server"]))
        # After a restart the same IDs belong to other people's connections.
        if isinstance(info, bytes) and run_id_in(info) == self.run_id:
            for client_id in client_ids:
                await link.ask([b"CLIENT", b"KILL", b"ID", b"%d" % client_id])


def run_id_in(info: bytes) -> str:
    return parse_info(info).get("run_id", "")
