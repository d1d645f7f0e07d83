"""Every connection to one instance, and whether that instance can be reached."""

import asyncio
import ipaddress
import logging
import math
import random
import re
import ssl
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import cast

from ebb_proxy.accesses.recorder import Recorder
from ebb_proxy.backends.link import CHECKS_PER_TIMEOUT, NOT_NOW, TIMED_OUT, Link, unavailable
from ebb_proxy.resp import wire
from ebb_proxy.resp.replies import is_error
from ebb_proxy.settings import Limits
from ebb_proxy.transport import descriptors
from ebb_proxy.transport.request import Request
from ebb_proxy.transport.writer import Turn
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.interface import Fence
from ebb_scaler.backoff import backoff_s
from ebb_scaler.supervisor import supervise

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.02
LONGEST_RETRY_S = 1.0
RECONNECTING_JOB = "reconnecting"
# Links that clients have finished with are kept, as WATCH and blocking commands tend to recur.
IDLE_S = 3.0
MAX_IDLE_LINKS = 256
"""For each database and protocol."""
# After this much of a timeout's silence, we ask on another connection whether a script runs.
_SUSPECT_AFTER_CHECKS = 2
_LOOKOUT_S = 0.05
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
        self,
        turn: Turn,
        recorder: Recorder,
        instance: Instance,
        options: LinkOptions,
        fence: Fence | None,
    ) -> None:
        self.instance = instance
        # While the instance is down or runs a long script, the error that requests get at once.
        self.outage: bytes | None = None
        self.is_cut_off = False
        # Set for a node of a cluster.
        self.on_refusal: Callable[[Request, bytes], None] | None = None
        # Told of a restart or a failover, before the new server's first reply.
        self.on_new_server: Callable[[], None] | None = None
        # Servers that this instance's address must not lead to, by run ID, with what each is.
        self.other_servers: Mapping[str, str] = {}
        self.run_id = ""
        self._checks = 0
        self._turn = turn
        self._recorder = recorder
        self._options = options
        self._fence = fence
        self._shared: dict[tuple[int, int], Link] = {}
        self._all: set[Link] = set()
        self._recent: Link | None = None
        self._probing: asyncio.Task[None] | None = None
        self._looking_out: asyncio.Task[None] | None = None
        self._behind_script: list[Link] = []
        self._times_heard = 0
        # From a long script's end until all that waited behind it has been answered.
        self._backlog: asyncio.Future[list[bytes]] | None = None
        # Requests that could overtake the backlog. Bounded by the clients' windows.
        self._held: list[Request] = []
        # Each with the time since which it has been idle, oldest first.
        self._idle: dict[tuple[int, int], deque[tuple[Link, float]]] = {}

    def send(self, request: Request) -> None:
        if self.outage is not None:
            self.fail(request, self.outage)
            return
        if request.link is None:
            link = self.shared(request.db, request.protocol)
        else:
            link = cast("Link", request.link)
        if self._backlog is None or self._behind_script == [link]:
            link.send(request)
        else:
            self._held.append(request)

    def answer(self, request: Request, reply: bytes) -> None:
        """With what another instance has said in this one's place."""
        assert request.command is not None
        if (effect := request.command.effect) is not None:
            self._recorder.tick()
            effect.record(self._recorder, request.frame, request.key_indexes, request.db, reply)
        request.sink.on_reply(request, reply)

    def shared(self, db: int, protocol: int) -> Link:
        link = self._recent
        if link is None or link.db != db or link.protocol != protocol:
            link = self._shared.get((db, protocol))
        if link is None or link.failure is not None:
            link = self._shared[db, protocol] = self.open(db, protocol)
        self._recent = link
        return link

    def flush_shared(self, db: int, protocol: int) -> None:
        if (link := self._shared.get((db, protocol))) is not None:
            link.flush()

    def open(self, db: int, protocol: int, urgent: bool = False) -> Link:
        """A link for one client alone. The caller closes it."""
        return self._open(db, protocol, self._on_fault, urgent)

    def borrow(self, db: int, protocol: int) -> Link:
        """A link for one client alone, for a while. The caller gives it back, or closes it."""
        idle = self._idle.get((db, protocol))
        while idle:
            link, _ = idle.pop()
            if link.failure is None:
                return link
        return self.open_if_spare(db, protocol)

    def open_if_spare(self, db: int, protocol: int) -> Link:
        """As `open`, for links of which clients can ask for any number."""
        link = self.open(db, protocol)
        link.needs_spare_descriptor = True
        return link

    def give_back(self, link: Link) -> None:
        """What was sent on it must leave it as good as new."""
        idle = self._idle.setdefault((link.db, link.protocol), deque())
        if link.failure is None and len(idle) < MAX_IDLE_LINKS:
            idle.append((link, time.monotonic()))
        else:
            link.close()

    def _close_idle(self, before_s: float) -> None:
        for idle in list(self._idle.values()):
            while idle and idle[0][1] < before_s:
                idle.popleft()[0].close()

    def open_apart(self) -> Link:
        """A link that is neither timed nor waited for, and whose faults are its owner's alone."""
        link = self._open(0, 2, _ignore)
        self._all.discard(link)
        return link

    def _open(
        self,
        db: int,
        protocol: int,
        on_fault: Callable[[Link, str, bytes], None],
        urgent: bool = False,
    ) -> Link:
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
            None if urgent else self._fence,
            urgent,
        )
        link.on_refusal = self.on_refusal
        self._all.add(link)
        return link

    def _on_open(self, newest: Link) -> None:
        """All links must lead to one server, or a key would have two values."""
        if newest.run_id in self.other_servers:
            reason = f"its address leads to {self.other_servers[newest.run_id]}"
            self.go_down(reason)
            newest.close(reason)
        elif newest.run_id and newest.run_id != self.run_id:
            if self.run_id and self.on_new_server is not None:
                self.on_new_server()
            self.run_id = newest.run_id
            for link in list(self._all):
                if link.run_id and link.run_id != newest.run_id:
                    link.close("its name now leads to another server")

    @property
    def busy(self) -> bool:
        return any(link.busy for link in self._all)

    async def drain(self) -> None:
        """Wait until all that was sent so far has been answered, or is blocked on the server."""
        if self._backlog is not None:
            await asyncio.wait([self._backlog])
        if self._behind_script:
            # As in any outage, whoever asked can do nothing to the instance meanwhile.
            return
        # A subscriber's link is busy only with its handshake, and its replies match no requests.
        asking = [link for link in self._all if link.busy and link.on_push is None]
        barriers = [link.ask([b"PING"]) for link in asking if not link.patient]
        for barrier in barriers:
            await barrier
        if self._behind_script:
            return
        deadline_s = time.monotonic() + self._options.timeout_s
        while under_way := [k for k in self._all if k.busy and k.patient and not k.parked]:
            if time.monotonic() > deadline_s:
                self.go_down(TIMED_OUT)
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
        self._close_idle(time.monotonic() - IDLE_S)
        if self._behind_script and not any(link.may_write for link in self._behind_script):
            self._on_script_ended()
        if not self._is_down and self._is_done_looking() and self._suspects():
            self._looking_out = supervise("looking out for scripts", self._look_out)
        self._checks += 1
        due = self._checks % CHECKS_PER_TIMEOUT == 0
        if due and self.outage is None and _is_name(self.instance.endpoint.host):
            self._look_up_name()

    def _is_done_looking(self) -> bool:
        return self._looking_out is None or self._looking_out.done()

    def _suspects(self) -> list[Link]:
        silent = (link for link in self._all if link.silent_checks >= _SUSPECT_AFTER_CHECKS)
        return [link for link in silent if link.transport is not None and link.may_write]

    async def _look_out(self) -> None:
        """A server that runs a long script answers BUSY on every link but the script's own."""
        lookout = self._open(0, 2, _ignore, urgent=True)
        try:
            while True:
                times_heard = self._times_heard
                if not (reply := await lookout.ask([b"PING"])).startswith(b"-BUSY "):
                    break
                if times_heard != self._times_heard:
                    # It may have been said of a script that has since ended.
                    continue
                stuck = [k for k in {*self._behind_script, *self._suspects()} if k.may_write]
                if not stuck:
                    break
                if not self._behind_script:
                    log.warning("Instance %s is busy with a script", self.instance.name)
                self.outage, self._behind_script = reply, stuck
                self._release_held()
                for link in stuck:
                    link.on_heard = self._on_script_ended
                    link.wait_out_script(reply)
                await asyncio.sleep(_LOOKOUT_S)
        finally:
            lookout.close()

    def _on_script_ended(self) -> None:
        self._times_heard += 1
        if self._behind_script and self._backlog is None:
            self.outage = None
            self._backlog = asyncio.gather(*[link.ask([b"PING"]) for link in self._behind_script])
            self._backlog.add_done_callback(self._on_backlog_answered)

    def _on_backlog_answered(self, backlog: "asyncio.Future[list[bytes]]") -> None:
        if backlog is self._backlog:
            log.info("Instance %s has finished its script", self.instance.name)
            self._behind_script = []
            for link in self._all:
                link.on_heard = None
            self._release_held()

    def _release_held(self) -> None:
        """In an outage they get its error."""
        held, self._held, self._backlog = self._held, [], None
        for request in held:
            self.send(request)

    def _look_up_name(self) -> None:
        """After a failover the old server may run on. A look-up that fails changes nothing."""
        link = self._open(0, 2, _ignore)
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

    def _close(self, reason: str, error: bytes | None = None) -> None:
        self.outage = error or unavailable(self.instance.name, reason)
        self._behind_script = []
        self._release_held()
        self._idle.clear()
        for task in (self._probing, self._looking_out):
            if task is not None:
                task.cancel()
        for link in list(self._all):
            link.close(reason, error)

    def fail(self, request: Request, error: bytes) -> None:
        name = request.command.name if request.command is not None else b""
        if self._options.reads_miss and (name == b"mget" or name == b"get"):
            miss = wire.nil(request.protocol)
            error = miss if name == b"get" else wire.array([miss] * (request.frame.count - 1))
        request.sink.on_reply(request, error)

    @property
    def _is_down(self) -> bool:
        return self.outage is not None and not self._behind_script

    def _on_fault(self, faulty: Link, reason: str, error: bytes) -> None:
        others = [link for link in self._all if link is not faulty and link.transport is not None]
        if reason == TIMED_OUT:
            # A frozen server closes nothing, so only a recent reply shows that it is well.
            others = [link for link in others if link.quiet_checks < CHECKS_PER_TIMEOUT]
        if faulty.transport is None and (others or descriptors.NONE_LEFT in reason):
            # It could not be opened, which says nothing of the rest. They may have taken its place.
            self._close_idle(math.inf)
        else:
            self.go_down(reason, error)

    def go_down(self, reason: str, error: bytes | None = None) -> None:
        if self._is_down:
            return
        log.warning("Instance %s is unavailable: %s", self.instance.name, reason)
        abandoned = [link for link in self._all if link.busy and link.client_id]
        self._close(reason, error)
        self._probing = supervise(RECONNECTING_JOB, lambda: self._probe(abandoned))

    async def _probe(self, abandoned: list[Link]) -> None:
        """Each try is a new connection, and so a new look-up of the name."""
        for wait_s in backoff_s(FIRST_RETRY_S, LONGEST_RETRY_S):
            link = self.open(0, 2)
            try:
                if not is_error(reply := await link.ask([b"PING"])):
                    if await self._end_connections(link, abandoned):
                        break
                elif reply.startswith(NOT_NOW) or reply is link.failure:
                    # The health check reads from this whether the server is alive.
                    self.outage = reply
            finally:
                link.close()
            await asyncio.sleep(wait_s * random.uniform(0.5, 1))
        log.info("Instance %s is back", self.instance.name)
        self.outage = None

    async def _end_connections(self, link: Link, abandoned: list[Link]) -> bool:
        """A thawed server still runs what our old sockets hold, perhaps after a newer write."""
        for old in abandoned:
            # After a restart the same IDs belong to other people's connections.
            if old.run_id and old.run_id == link.run_id:
                reply = await link.ask([b"CLIENT", b"KILL", b"ID", b"%d" % (old.client_id or 0)])
                if reply.startswith(NOT_NOW):
                    return False
        return link.failure is None


def _ignore(link: Link, reason: str, error: bytes) -> None:
    pass


def _is_name(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return bool(host)
    return False
