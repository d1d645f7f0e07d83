"""Every connection to one instance, and whether that instance can be reached."""

import asyncio
import ipaddress
import logging
import random
import re
import ssl
import time
from collections.abc import Callable, Mapping
from typing import cast

from ebb_proxy.accesses.recorder import Recorder
from ebb_proxy.backends.link import CHECKS_PER_TIMEOUT, Link, unavailable
from ebb_proxy.resp import wire
from ebb_proxy.resp.replies import is_error
from ebb_proxy.settings import Limits
from ebb_proxy.transport.request import Request
from ebb_proxy.transport.writer import Turn
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backoff import backoff_s

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.02
LONGEST_RETRY_S = 1.0
_PARKING_RETRY_S = 0.001
_BLOCKED_CLIENT = re.compile(rb"\nid=(\d+) [^\n]* flags=\w*b")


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
        # Set for a node of a cluster.
        self.on_refusal: Callable[[Request, bytes], None] | None = None
        # Servers that this instance's address must not lead to, by run ID, with what each is.
        self.other_servers: Mapping[str, str] = {}
        self._run_id = ""
        self._checks = 0
        self._turn = turn
        self._recorder = recorder
        self._options = options
        self._shared: dict[tuple[int, int], Link] = {}
        self._all: set[Link] = set()
        self._recent: Link | None = None
        self._probing: asyncio.Task[None] | None = None

    def send(self, request: Request) -> None:
        if self.outage is not None:
            self.fail(request, self.outage)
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
        return self._open(db, protocol, self._go_down)

    def open_apart(self) -> Link:
        """A link that is neither timed nor waited for, and whose faults are its owner's alone."""
        link = self._open(0, 2, lambda reason: None)
        self._all.discard(link)
        return link

    def _open(self, db: int, protocol: int, on_fault: Callable[[str], None]) -> Link:
        tls = self._options.tls if self.instance.endpoint.tls else None
        link = Link(
            self._turn,
            self._recorder,
            self.instance,
            tls,
            db,
            protocol,
            on_fault,
            self._on_open,
            self.fail,
        )
        link.on_refusal = self.on_refusal
        self._all.add(link)
        return link

    def _on_open(self, newest: Link) -> None:
        """All links must lead to one server, or a key would have two values."""
        if newest.run_id in self.other_servers:
            reason = f"its address leads to {self.other_servers[newest.run_id]}"
            self._go_down(reason)
            newest.close(reason)
        elif newest.run_id and newest.run_id != self._run_id:
            self._run_id = newest.run_id
            for link in list(self._all):
                if link.run_id and link.run_id != newest.run_id:
                    link.close("its name now leads to another server")

    @property
    def busy(self) -> bool:
        return any(link.busy for link in self._all)

    async def drain(self) -> None:
        """Wait until all that was sent so far has been answered, or is blocked on the server."""
        # A subscriber's link is busy only with its handshake, and its replies match no requests.
        asking = [link for link in self._all if link.busy and link.on_push is None]
        barriers = [link.ask([b"PING"]) for link in asking if not link.patient]
        for barrier in barriers:
            await barrier
        deadline_s = time.monotonic() + self._options.timeout_s
        while under_way := [k for k in self._all if k.busy and k.patient and not k.parked]:
            if time.monotonic() > deadline_s:
                self._go_down("it did not answer in time")
                return
            await self._see_if_parked(under_way)

    async def _see_if_parked(self, links: list[Link]) -> None:
        """A blocking command that has yet to arrive could pop a key in the middle of a pause."""
        connected = [link for link in links if link.transport is not None]
        ids = [b"%d" % (link.client_id or 0) for link in connected]
        if connected:
            reply = await self.shared(0, 2).ask([b"CLIENT", b"LIST", b"ID", *ids])
            blocked = set(_BLOCKED_CLIENT.findall(reply))
            for link, client_id in zip(connected, ids, strict=True):
                # If the server will not say, the round trip has to do.
                link.parked = client_id in blocked or is_error(reply) or not link.client_id
        if any(link.busy and not link.parked for link in links):
            await asyncio.sleep(_PARKING_RETRY_S)

    def forget_scripts(self) -> None:
        for link in self._all:
            link.scripts.clear()

    def check(self) -> None:
        self._all = {link for link in self._all if link.failure is None}
        for link in list(self._all):
            link.check()
        self._checks += 1
        due = self._checks % CHECKS_PER_TIMEOUT == 0
        if due and self.outage is None and _is_name(self.instance.endpoint.host):
            self._look_up_name()

    def _look_up_name(self) -> None:
        """After a failover the old server may run on. A look-up that fails changes nothing."""
        link = self._open(0, 2, lambda reason: None)
        link.ask([b"PING"]).add_done_callback(lambda _: link.close())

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

    def fail(self, request: Request, error: bytes) -> None:
        name = request.command.name if request.command is not None else b""
        if self._options.reads_miss and (name == b"mget" or name == b"get"):
            miss = wire.nil(request.protocol)
            error = miss if name == b"get" else wire.array([miss] * (request.frame.count - 1))
        request.sink.on_reply(request, error)

    def _go_down(self, reason: str) -> None:
        if self.outage is not None:
            return
        log.warning("Instance %s is unavailable: %s", self.instance.name, reason)
        abandoned = [link for link in self._all if link.busy and link.client_id]
        self._close(reason)
        self._probing = asyncio.create_task(self._probe(abandoned))

    async def _probe(self, abandoned: list[Link]) -> None:
        """Each try is a new connection, and so a new look-up of the name."""
        for wait_s in backoff_s(FIRST_RETRY_S, LONGEST_RETRY_S):
            link = self.open(0, 2)
            try:
                if not is_error(await link.ask([b"PING"])):
                    await self._end_connections(link, abandoned)
                    if link.failure is None:
                        break
            finally:
                link.close()
            await asyncio.sleep(wait_s * random.uniform(0.5, 1))
        log.info("Instance %s is back", self.instance.name)
        self.outage = None

    async def _end_connections(self, link: Link, abandoned: list[Link]) -> None:
        """A thawed server still runs what our old sockets hold, perhaps after a newer write."""
        for old in abandoned:
            # After a restart the same IDs belong to other people's connections.
            if old.run_id and old.run_id == link.run_id:
                await link.ask([b"CLIENT", b"KILL", b"ID", b"%d" % (old.client_id or 0)])


def _is_name(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return bool(host)
    return False
