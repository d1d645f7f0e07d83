"""GET, GETEX and MGET on keys that have an origin: each nil in the reply is filled in."""

from functools import partial
from typing import Protocol

from ebb_policy.batch import Op
from ebb_proxy.accesses.recorder import Recorder
from ebb_proxy.commands.command import Command
from ebb_proxy.commands.effects import Effect, ExpireIfFound, GetAndExpire
from ebb_proxy.commands.table import COMMANDS, ONE
from ebb_proxy.origins.download import OriginError
from ebb_proxy.origins.read_through import Outcome, ReadThrough
from ebb_proxy.redis.state.server import ServerState
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import Frame
from ebb_proxy.resp.replies import elements, is_error, string_length
from ebb_proxy.routing.router import Router
from ebb_proxy.transport.request import Request, Sink, make_request

_GETEX_AGAIN = Command(b"getex", -2, key_specs=(ONE,), effect=ExpireIfFound())
_TOO_MUCH = wire.error("ERR ebbcache: the objects to fetch pass limits.max_value_size together")


class Reader(Protocol):
    """The client whose read it is."""

    server: ServerState
    db: int
    protocol: int
    may_fetch: bool

    def owe(self, request: Request, short_reply: bool) -> None: ...

    def on_reply(self, request: Request, reply: bytes) -> None: ...

    def wait_for_replies(self) -> bool: ...

    def client(self) -> Sink: ...


class RedisReads:
    def __init__(self, origins: ReadThrough, router: Router) -> None:
        self.origins = origins
        self.router = router
        self._commands = {}
        for row in (COMMANDS[name] for name in (b"get", b"getex", b"mget")):
            effect = _UnlessFetched(origins, row.name)
            self._commands[row.name] = Command(
                row.name, row.arity, row.group, row.key_specs, effect, row.merge
            )

    def serve(self, client: Reader, frame: Frame, command: Command) -> bool:
        """False if the command is not a read of a key with an origin."""
        own = self._commands.get(command.name)
        if own is None:
            return False
        for index in own.key_indexes(frame):
            if self.origins.origin_of(frame.argument(index)) is not None:
                break
        else:
            return False
        request = make_request(frame, own, client.db, client.protocol, _Read(self, client))
        client.owe(request, False)
        client.may_fetch = True
        self.router.dispatch(request)
        if _sets_ttl(frame):
            client.wait_for_replies()
        return True


def _sets_ttl(frame: Frame) -> bool:
    return frame.count > 2 and frame.is_word(0, b"getex")


class _UnlessFetched(Effect):
    """A read's usual effect, less the misses that a fetch will account for."""

    def __init__(self, origins: ReadThrough, name: bytes) -> None:
        self._origins = origins
        self._many = name == b"mget"
        self._getex = GetAndExpire() if name == b"getex" else None

    def record(
        self, recorder: Recorder, frame: Frame, keys: list[int], db: int, reply: bytes
    ) -> None:
        for index, value in enumerate(elements(reply) if self._many else [reply], 1):
            size_bytes = string_length(value)
            if size_bytes < 0:
                if not self._origins.can_fetch(frame.argument(index)):
                    recorder.add(frame, index, Op.MISS, db, 0, 0)
            elif self._getex is not None:
                self._getex.record(recorder, frame, keys, db, reply)
            else:
                recorder.add(frame, index, Op.HIT, db, size_bytes, 0)


class _Read(Sink):
    def __init__(self, reads: RedisReads, client: Reader) -> None:
        self._reads = reads
        self._client = client

    def client(self) -> Sink:
        return self._client.client()

    def on_reply(self, request: Request, reply: bytes) -> None:
        if string_length(reply) >= 0:
            self._client.on_reply(request, reply)
            return
        many = request.frame.is_word(0, b"mget")
        values = elements(reply) if many else [reply]
        missing = [at for at, value in enumerate(values) if string_length(value) < 0]
        if is_error(reply) or not missing:
            self._client.on_reply(request, reply)
            return
        self._values = values
        self._missing = len(missing)
        self._error: bytes | None = None
        self._room_bytes = self._client.server.clients.limits.max_value_size
        for at in missing:
            key = request.frame.argument(at + 1)
            self._reads.origins.fetch(request.db, key, partial(self._fetched, request, at))

    def _fetched(self, request: Request, at: int, outcome: Outcome) -> None:
        if isinstance(outcome, OriginError):
            self._error = self._error or wire.error(f"ERR ebbcache: {outcome}")
        elif outcome is not None and self._error is None:
            self._room_bytes -= len(outcome)
            if self._room_bytes < 0:
                self._error = _TOO_MUCH
            else:
                self._values[at] = wire.bulk(outcome)
        self._missing -= 1
        if self._missing:
            return
        values, self._values = self._values, []
        if self._error is not None:
            self._client.on_reply(request, self._error)
        elif outcome is not None and _sets_ttl(request.frame):
            sink = _Again(self._client, request, values[0])
            again = make_request(request.frame, _GETEX_AGAIN, request.db, request.protocol, sink)
            self._reads.router.dispatch(again)
        else:
            many = request.frame.is_word(0, b"mget")
            self._client.on_reply(request, wire.array(values) if many else values[0])


class _Again(Sink):
    """The server applies GETEX's option, to whichever value the key has by now."""

    def __init__(self, client: Reader, first: Request, fetched: bytes) -> None:
        self._client = client
        self._first = first
        self._fetched = fetched

    def on_reply(self, request: Request, reply: bytes) -> None:
        gone = reply == wire.nil(request.protocol)
        self._client.on_reply(self._first, self._fetched if gone else reply)
