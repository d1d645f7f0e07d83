"""One pipelined connection to a backend. Replies come back in the order of their requests."""

import asyncio
import contextlib
import logging
import os
import re
import ssl
from collections.abc import Callable, Sequence
from typing import cast

from ebb_proxy.accesses.recorder import Recorder
from ebb_proxy.resp import wire
from ebb_proxy.resp.buffer import RECEIVING, InputBuffer
from ebb_proxy.resp.frame import encode
from ebb_proxy.resp.replies import ReplyScanner, decode, is_error
from ebb_proxy.transport import descriptors
from ebb_proxy.transport.request import FutureSink, ListSink, Request, make_request
from ebb_proxy.transport.writer import Turn, Writer
from ebb_scaler.backend.endpoint import Endpoint, Instance
from ebb_scaler.backend.interface import Fence
from ebb_scaler.backend.replies import BackendError

log = logging.getLogger(__name__)

CHECKS_PER_TIMEOUT = 10
_REFUSALS = (b"-MOVED ", b"-ASK ", b"-TRYAGAIN ", b"-CLUSTERDOWN ")
_FULL = b"OOM command not allowed when used memory"
_NO_SCRIPT = b"-NOSCRIPT No matching script"
_RUN_ID = re.compile(rb"\nrun_id:(\w+)")
# The server will serve again by itself. Clients know these errors, so they get them as they are.
NOT_NOW = (b"-BUSY ", b"-LOADING ")
TIMED_OUT = "it did not answer in time"
_PING = encode([b"PING"])
# The usual commands that change nothing, so that it does not matter whether they run.
_READS = frozenset(
    b"""get mget exists ttl pttl type strlen hget hmget hgetall hexists hlen llen lrange scard
    sismember smembers zcard zrange zscore xlen xrange scan ping info memory cluster""".split()
)


def unavailable(instance_name: str, reason: str) -> bytes:
    return wire.error(f"ERR ebbcache: instance {instance_name} is unavailable: {reason}")


class Link(Writer):
    def __init__(
        self,
        turn: Turn,
        recorder: Recorder,
        instance: Instance,
        tls: ssl.SSLContext | None,
        db: int,
        protocol: int,
        on_fault: Callable[["Link", str, bytes], None],
        on_open: Callable[["Link"], None],
        fail: Callable[[Request, bytes], None],
        fence: Fence | None,
        urgent: bool,
    ) -> None:
        """Starts to connect. Requests may be sent at once, and wait for the handshake.

        An `urgent` link opens even while a script keeps the server from saying who it is.
        """
        super().__init__(turn)
        self.db = db
        self.protocol = protocol
        self.client_id: int | None = None
        # Which server answered, if it will say.
        self.run_id = ""
        # The error that every request gets once the link has closed.
        self.failure: bytes | None = None
        # The scripts that the server was given. A serverless cache can lose them unannounced.
        self.scripts: set[bytes] = set()
        # Silence is no fault while a blocking command waits.
        self.patient = False
        # The server has been seen to hold that command.
        self.parked = False
        # Takes what the server sends unasked, for a subscriber.
        self.on_push: Callable[[bytes], None] | None = None
        self.on_closed: Callable[[], None] | None = None
        # Takes over a request that a node of a cluster would not run.
        self.on_refusal: Callable[[Request, bytes], None] | None = None
        # Called at each read, while the link waits behind a script.
        self.on_heard: Callable[[], None] | None = None
        # Checks since the server last sent anything, whether or not it was asked.
        self.quiet_checks = 0
        self.silent_checks = 0
        self.needs_spare_descriptor = False
        self._urgent = urgent
        # Of the first request's extra replies. It may be sent again, so it keeps no count itself.
        self._skipped = 0
        self._skipped_error: bytes | None = None
        self._recorder = recorder
        self._on_fault = on_fault
        self._on_open = on_open
        self._fail = fail
        self._instance = instance
        self._fence = fence
        self._socket: asyncio.Transport | None = None
        self._input = InputBuffer()
        self._scanner = ReplyScanner(self._input)
        self._first: Request | None = None
        self._last: Request | None = None
        self._unsent_bytes = 0

        greeting = [encode(each) for each in _handshake(instance.endpoint, db, protocol, fence)]
        sinks = [FutureSink() for _ in greeting]
        for frame, sink in zip(greeting, sinks, strict=True):
            self._expect(make_request(frame, None, db, protocol, sink))
        data = b"".join([frame.data for frame in greeting])
        self._first_words = sinks[0].reply
        self._opening = asyncio.create_task(self._open(instance.endpoint, tls, data, sinks))

    async def _open(
        self, endpoint: Endpoint, tls: ssl.SSLContext | None, data: bytes, sinks: list[FutureSink]
    ) -> None:
        loop = asyncio.get_running_loop()
        protocol = cast("asyncio.Protocol", self)
        try:
            if endpoint.path:
                socket, _ = await loop.create_unix_connection(lambda: protocol, endpoint.path)
            else:
                socket, _ = await loop.create_connection(
                    lambda: protocol, endpoint.host, endpoint.port, ssl=tls
                )
            self._socket = socket
            # Clients that are connected get half of the reserve. The rest is the pool's.
            if self.needs_spare_descriptor and descriptors.is_from_reserve(socket, 0.5):
                self.close(descriptors.FEW_LEFT)
                return
            socket.write(data)
        except (OSError, RuntimeError) as error:
            self._fault(getattr(error, "strerror", None) or str(error) or type(error).__name__)
            return
        # Requests wait for this: after a failed SELECT they would run in the wrong database.
        *replies, info, client_id = [await sink.reply for sink in sinks]
        if self._fence is not None:
            replies.pop()  # a server that takes no name takes no claim
        for reply in replies if self._urgent else [*replies, info, client_id]:
            if reply.startswith(NOT_NOW):
                self._fault(str(decode(reply)), reply)
                return
        for reply in [*replies, client_id]:
            if is_error(reply) and (reply is not client_id or reply.startswith(b"-NOAUTH")):
                self._fault(f"it refused the handshake ({decode(reply)})")
                return
        self.client_id = None if is_error(client_id) else decode(client_id)
        if found := _RUN_ID.search(info):
            self.run_id = found[1].decode()
        self._on_open(self)
        if self.failure is None and self._fence is not None:
            try:
                await self._fence.confirm(self._instance)
            except BackendError as error:
                self._fault(f"it could not be claimed ({error})")
        if self.failure is None:
            self.use(socket)
            self.flush()

    def send(self, request: Request) -> None:
        if self.failure is not None:
            self._fail(request, self.failure)
            return
        if request.scripts:
            for sha in request.scripts.keys() - self.scripts:
                self.scripts.add(sha)
                self.ask([b"SCRIPT", b"LOAD", request.scripts[sha]])
        self._expect(request)
        self._turn.backend_bytes += len(request.frame.data)
        self.write(request.frame.data)

    def ask(self, command: Sequence[bytes]) -> "asyncio.Future[bytes]":
        """Send a command of the proxy's own."""
        sink = FutureSink()
        self.send(make_request(encode(list(command)), None, self.db, self.protocol, sink))
        return sink.reply

    def _expect(self, request: Request) -> None:
        if self._last is None:
            self._first = request
        else:
            self._last.next_sent = request
        self._last = request

    def _take_first(self) -> Request:
        request = self._first
        assert request is not None
        self._first = request.next_sent
        request.next_sent = None
        self._skipped = 0
        self._skipped_error = None
        if self._first is None:
            self._last = None
        return request

    def get_buffer(self, size_hint: int) -> memoryview:
        return RECEIVING

    def buffer_updated(self, count: int) -> None:
        self._input.feed_received(count)
        try:
            self._take_replies()
        finally:
            self._input.keep_received()

    def data_received(self, data: bytes) -> None:
        """asyncio's own loop calls this in place of the two above."""
        self._input.feed(data)
        self._take_replies()

    def _take_replies(self) -> None:
        self.silent_checks = self.quiet_checks = 0
        self._recorder.tick()
        if self.on_heard is not None:
            self.on_heard()
        while self.failure is None:
            reply = self._scanner.next_reply()
            if reply is None:
                return
            if self._first is None:
                if self.on_push is None:
                    raise wire.ProtocolError("the server sent a reply that nobody asked for")
                self.on_push(reply)
            elif self._skipped < self._first.extra_replies:
                self._skipped += 1
                if self._skipped_error is None and is_error(reply):
                    self._skipped_error = reply
            else:
                request = self._first
                command = request.command
                if is_error(reply):
                    cause = self._skipped_error or reply
                    if self.on_refusal is not None and cause.startswith(_REFUSALS):
                        self.on_refusal(self._take_first(), cause)
                        continue
                    if cause is not reply and reply.startswith(b"-EXECABORT"):
                        # The client was told QUEUED, so only this reply can tell it why.
                        reply = wire.exec_aborted(cause)
                    if _FULL in cause and request.gate is not None:
                        if not self._is_overtaken(request):
                            request.gate.bounce(self._take_first(), reply)
                            continue
                        request.gate.count_refusal()
                    if reply.startswith(_NO_SCRIPT) and request.scripts:
                        self.scripts.clear()
                        if self._may_send_again(request):
                            request.bounces += 1
                            self.send(self._take_first())
                            continue
                    self._record_error(request, reply)
                elif command is not None and command.effect is not None:
                    command.effect.record(
                        self._recorder, request.frame, request.key_indexes, request.db, reply
                    )
                self._take_first()
                request.sink.on_reply(request, reply)

    def _is_overtaken(self, request: Request) -> bool:
        """Whether its client has since sent a request for one of its keys."""
        client, keys = request.sink.client(), set(request.all_keys())
        later = request.next_sent
        while later is not None:
            if later.sink.client() is client and not keys.isdisjoint(later.all_keys()):
                return True
            later = later.next_sent
        return False

    def _may_send_again(self, request: Request) -> bool:
        """Once, unless it would pass its client's later requests, or the PING of a pause."""
        client = request.sink.client()
        # Unlike ours, a client's script may reach keys that it does not name.
        reaches_far = _runs_script(request)
        for later in self._unanswered()[1:]:
            if later.frame.data == _PING.data or (reaches_far and later.sink.client() is client):
                return False
        return not request.bounces and not self._is_overtaken(request)

    def _record_error(self, request: Request, reply: bytes) -> None:
        if request.command is not None and request.command.effect is not None:
            request.command.effect.record_error(
                self._recorder, request.frame, request.key_indexes, request.db, reply
            )

    @property
    def busy(self) -> bool:
        return self._first is not None

    def check(self) -> None:
        """Called CHECKS_PER_TIMEOUT times a timeout. Counting calls forgives a stalled loop."""
        unsent_bytes = self.transport.get_write_buffer_size() if self.transport else 0
        waiting = self.busy and not (self.patient and self.transport)
        taking_input = unsent_bytes < self._unsent_bytes
        self._unsent_bytes = unsent_bytes
        self.silent_checks = self.silent_checks + 1 if waiting and not taking_input else 0
        self.quiet_checks = 0 if taking_input else self.quiet_checks + 1
        overdue = self.silent_checks - CHECKS_PER_TIMEOUT
        # By default a server starts to say BUSY just as our timeout ends, so a script gets more.
        if overdue > 1 or (overdue > 0 and not any(map(_runs_script, self._unanswered()))):
            self._fault(TIMED_OUT)

    def _unanswered(self) -> list[Request]:
        requests, request = [], self._first
        while request is not None:
            requests.append(request)
            request = request.next_sent
        return requests

    @property
    def may_write(self) -> bool:
        """Whether something that is unanswered could yet change a key."""
        return not all(map(_only_reads, self._unanswered()))

    def wait_out_script(self, busy: bytes) -> None:
        """The server reads no more from a link whose script runs, and later runs all that waits.

        So a client's write waits for its true reply. Reads get `busy`, and so do the proxy's own
        commands, whose senders hold locks and expect that a command which failed may have run.
        """
        self.silent_checks = 0
        requests, waiting, released = self._unanswered(), set(), []
        self._first = self._last = None
        for request in requests:
            request.next_sent = None
            client = request.sink.client()
            if isinstance(client, _Abandoned):
                self._expect(request)
            elif _is_own(request) or (_only_reads(request) and client not in waiting):
                frame = _PING if _only_reads(request) else request.frame
                self._expect(make_request(frame, None, self.db, self.protocol, _Abandoned()))
                released.append(request)
            else:
                self._expect(request)
                waiting.add(client)
        for request in released:
            self._fail(request, busy)

    def _fault(self, reason: str, error: bytes | None = None) -> None:
        if self.failure is None:
            error = error or unavailable(self._instance.name, reason)
            self._on_fault(self, reason, error)
            self.close(reason, error)

    def close(self, reason: str = "the connection was closed", error: bytes | None = None) -> None:
        if self.failure is not None:
            return
        self.failure = error or unavailable(self._instance.name, reason)
        self._opening.cancel()
        if self._socket is not None:
            self._socket.abort()
        self.use(None)
        self._output, self._output_bytes = [], 0
        while self._first is not None:
            request = self._take_first()
            self._record_error(request, self.failure)
            self._fail(request, self.failure)
        if self.on_closed is not None:
            self.on_closed()

    def connection_made(self, transport: asyncio.Transport) -> None:
        pass

    def connection_lost(self, error: Exception | None) -> None:
        if self.transport is None and self.failure is None:
            words = self._parting_words()
            self._fault(
                f"it refused the connection ({words[1:].decode(errors='replace')})"
                if words.startswith(b"-")
                else "it closed the connection during the handshake"
            )
        self.close("it closed the connection")

    def _parting_words(self) -> bytes:
        """A server that has too many clients says so and hangs up."""
        words = self._first_words.result() if self._first_words.done() else b""
        # On a Unix socket our first write can fail, and end the transport, before that is read.
        if not words and self._socket is not None and not self._socket.get_extra_info("ssl_object"):
            with contextlib.suppress(OSError, RuntimeError, AttributeError):
                words = os.read(self._socket.get_extra_info("socket").fileno(), 256)
        return words.partition(b"\r\n")[0]

    def eof_received(self) -> None:
        pass

    # What waits to be written is bounded by each client's window, so these have nothing to do.
    def pause_writing(self) -> None:
        pass

    def resume_writing(self) -> None:
        pass


class _Abandoned(FutureSink):
    """Takes the reply to a request that has had an error in its place."""


def _is_own(request: Request) -> bool:
    awaited = type(request.sink) in (FutureSink, ListSink)
    return awaited and type(request) is Request and request.command is None


def _only_reads(request: Request) -> bool:
    if request.command is not None:
        return request.command.name in _READS
    return type(request) is Request and request.frame.argument(0).lower() in _READS


def _runs_script(request: Request) -> bool:
    return any(command.group == "script" for _, command in request.commands())


def _handshake(
    endpoint: Endpoint, db: int, protocol: int, fence: Fence | None
) -> list[list[bytes]]:
    commands = []
    if endpoint.password:
        user = [endpoint.username.encode()] if endpoint.username else []
        commands.append([b"AUTH", *user, endpoint.password.encode()])
    if protocol == 3:
        commands.append([b"HELLO", b"3"])
    if db:
        commands.append([b"SELECT", b"%d" % db])
    # Last, since some services refuse them and we can do without.
    if fence is not None:
        commands.append([b"CLIENT", b"SETNAME", fence.link_name])
    return [*commands, [b"INFO", b"server"], [b"CLIENT", b"ID"]]
