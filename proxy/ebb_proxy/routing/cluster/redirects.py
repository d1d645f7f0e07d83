"""Follows MOVED, ASK and TRYAGAIN. Each says that the request has not run, so it is safe to resend.

Order per key holds by three rules. A node that refuses a key refuses it to later requests too
(unless the move is undone), and redirected requests for one key go on one at a time. A slot changes
owner in our map only once those have ended. A request with several keys, which can be refused while
a later one is served, has nothing of its client's behind it (`Router.runs_alone`).
"""

import asyncio
import re
import time
from typing import Protocol

from ebb_proxy.backends.backend import Backend
from ebb_proxy.backends.link import unavailable
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import encode
from ebb_proxy.routing.router import Router
from ebb_proxy.transport.request import FutureSink, Request, make_request
from ebb_scaler.backoff import backoff_s
from ebb_scaler.supervisor import supervisor

MAX_REDIRECTS = 12
# Nodes that disagree send a request in circles until their gossip arrives.
REDIRECTS_WITHOUT_REST = 3
FIRST_REST_S = 0.002
LONGEST_REST_S = 0.1
# Long enough for a standby scaler to finish a slot that was left half moved.
LONGEST_SLOT_MOVE_S = 30.0
ASKING = encode([b"ASKING"])
_REDIRECT = re.compile(rb"-(MOVED|ASK) (\d{1,5}) ([!-~]*:\d{1,5})\r\n")
_TRY_AGAIN = b"-TRYAGAIN Multiple keys request during rehashing"


class Nodes(Protocol):
    """What following a redirect needs of the cluster's fleet."""

    router: Router

    def doubt(self, backend: Backend, isolated: bool = False) -> None: ...

    async def backend_at(self, address: str, named_by: Backend) -> Backend | None: ...


def is_redirect(reply: bytes) -> bool:
    return reply.startswith(_TRY_AGAIN) or _REDIRECT.fullmatch(reply) is not None


class Route:
    """Where one request is to be sent next. A slot of None means that we see no key in it."""

    def __init__(self, fleet: Nodes, slot: int | None) -> None:
        self.backend = fleet.router.backend_by_slot[slot or 0]
        self.asking = False
        self._fleet = fleet
        self._slot = slot
        self._redirects = 0
        self._rests_s = backoff_s(FIRST_REST_S, LONGEST_REST_S)
        self._deadline_s = time.monotonic() + LONGEST_SLOT_MOVE_S

    async def outcome(self, reply: bytes) -> bytes | None:
        """The reply to give, or None once it is time to send again, to `backend`."""
        if reply.startswith(_TRY_AGAIN):
            if time.monotonic() > self._deadline_s:
                return wire.error("TRYAGAIN The keys are in a slot that has not finished moving")
            await asyncio.sleep(next(self._rests_s))
            self.backend = self._fleet.router.backend_by_slot[self._slot or 0]
            self.asking, self._redirects = False, 0
            return None
        found = _REDIRECT.fullmatch(reply)
        if found is None or self._slot not in (None, int(found[2])):
            return reply
        name = self.backend.instance.name
        self._redirects += 1
        if self._redirects > MAX_REDIRECTS:
            return unavailable(name, f"the cluster's nodes disagree on slot {int(found[2])}")
        if self._redirects > REDIRECTS_WITHOUT_REST:
            await asyncio.sleep(next(self._rests_s))
        backend = await self._fleet.backend_at(found[3].decode(), self.backend)
        if backend is None:
            return unavailable(name, "it redirected to a node that is not in the cluster")
        self.backend, self.asking = backend, found[1] == b"ASK"
        return None


class _Hop(FutureSink):
    """Gets a redirect as it came."""


class Detours:
    """Requests of the compiled path that a node refused. The clients' windows bound them."""

    def __init__(self, fleet: Nodes) -> None:
        self._fleet = fleet
        self._tasks: set[asyncio.Task[None]] = set()
        self._last_by_key: dict[bytes, tuple[int | None, asyncio.Task[None]]] = {}

    def take(self, backend: Backend, request: Request, reply: bytes) -> None:
        if reply.startswith(b"-CLUSTERDOWN"):
            # No retry: the next request for the key may be served, and must not overtake.
            self._fleet.doubt(backend, isolated=True)
            reason = f"the cluster is down ({reply[1:-2].decode(errors='replace')})"
            backend.links.fail(request, unavailable(backend.instance.name, reason))
            return
        if reply.startswith(b"-MOVED"):
            self._fleet.doubt(backend)
        if request.command is None or request.link is not None or isinstance(request.sink, _Hop):
            request.sink.on_reply(request, reply)
            return
        keys = [request.frame.argument(index) for index in request.key_indexes or ()]
        slot = request.frame.slot(request.key_indexes[0]) if keys else None
        earlier = [self._last_by_key[key][1] for key in keys if key in self._last_by_key]
        task = asyncio.create_task(self._serve(backend, request, reply, slot, earlier))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        if len(keys) == 1:
            self._last_by_key[keys[0]] = slot, task
            task.add_done_callback(lambda _: self._forget(keys[0], task))

    def _forget(self, key: bytes, task: asyncio.Task[None]) -> None:
        if key in self._last_by_key and self._last_by_key[key][1] is task:
            del self._last_by_key[key]

    async def settle(self, slots: set[int]) -> None:
        """Wait for those in these slots that a later request could overtake."""
        if tasks := [task for slot, task in self._last_by_key.values() if slot in slots]:
            await asyncio.wait(tasks)

    async def _serve(
        self,
        backend: Backend,
        request: Request,
        reply: bytes,
        slot: int | None,
        earlier: list[asyncio.Task[None]],
    ) -> None:
        assert request.command is not None
        route = Route(self._fleet, slot)
        route.backend = backend
        keys = request.key_indexes or []
        well_formed = (request.frame.count - 1) % request.command.key_step == 0
        splits = request.command.merge and well_formed and len(keys) > 1
        try:
            if earlier:
                await asyncio.wait(earlier)
            while True:
                if splits and reply.startswith(_TRY_AGAIN):
                    self._fleet.router.split(request, [[index] for index in keys])
                    return
                if (outcome := await route.outcome(reply)) is not None:
                    break
                reply = await _resend(request, route)
        except Exception as error:
            supervisor().count_fault(error, "redirects")
            outcome = wire.error("ERR ebbcache failed to follow a redirect; its log says why")
        request.sink.on_reply(request, outcome)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()


def _resend(request: Request, route: Route) -> asyncio.Future[bytes]:
    """Past the gate, which a change of owner keeps shut until this is answered."""
    links, sink = route.backend.links, _Hop()
    if route.asking:
        asking = make_request(ASKING, None, request.db, request.protocol, FutureSink())
        # It covers only the next command, so scripts are loaded ahead of it.
        asking.scripts = request.scripts
        links.send(asking)
    again = make_request(request.frame, request.command, request.db, request.protocol, sink)
    again.key_indexes, again.scripts = request.key_indexes, request.scripts
    if request.grows:
        route.backend.written_bytes += len(request.frame.data)
    links.send(again)
    return sink.reply
