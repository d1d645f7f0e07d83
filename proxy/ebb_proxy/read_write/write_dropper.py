"""Turns a plain write to a key that is "out" into a delete, and answers as the write would have.

To the application that is a write followed at once by an eviction. The router calls us only while
some class has a `read_write` policy.
"""

import logging
from collections.abc import Callable

from ebb_policy.batch import AccessBatch, Op
from ebb_policy.readwrite.gated import GatedCache
from ebb_proxy.accesses.recorder import Recorder
from ebb_proxy.commands.command import Command
from ebb_proxy.commands.effects import Effect
from ebb_proxy.commands.keys import KeySpec
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import Frame, encode
from ebb_proxy.resp.replies import is_error
from ebb_proxy.routing.router import Router
from ebb_proxy.transport.request import Request, Sink, make_request

log = logging.getLogger(__name__)

_UNITS_S = {b"ex": 1.0, b"px": 1e-3, b"setex": 1.0, b"psetex": 1e-3}
_UNTIMED = (b"exat", b"pxat")
# A longer number might overflow, and only the server can say with which error.
_MAX_TTL_DIGITS = 15
_ALL_KEYS = (KeySpec(1, last=-1),)


class WriteDropper:
    def __init__(
        self, gated: GatedCache, router: Router, recorder: Recorder, watching: Callable[[], bool]
    ) -> None:
        self.dropped = 0
        self.faults = 0
        self._gated = gated
        self._router = router
        self._recorder = recorder
        self._watching = watching
        self._keys = AccessBatch(recorder.batch.seed)

    def take(self, request: Request) -> bool:
        """Whether the request has been dealt with. If not, it is to be sent as it is."""
        try:
            delete = self._replacement(request)
        except Exception:
            # A fault in the policy may cost money, but never a reply.
            self.faults += 1
            if self.faults.bit_count() == 1:
                log.exception("The read-write policy failed (%d times so far)", self.faults)
            return False
        if delete is not None:
            self.dropped += 1
            self._router.dispatch(delete)
        return delete is not None

    def _replacement(self, request: Request) -> Request | None:
        frame, keys = request.frame, self._keys
        names = [frame.argument(index) for index in request.key_indexes]
        if not any(map(self._gated.governs, names)):
            return None
        assert request.command is not None
        name = request.command.name
        ttl_s = _plain_write_ttl_s(name, frame)
        to_value = 2 if name in _UNITS_S else 1
        sizes = [0 if ttl_s is None else frame.length(at + to_value) for at in request.key_indexes]
        keys.clear()
        for index, size_bytes in zip(request.key_indexes, sizes, strict=True):
            frame.record(index, keys, 0, Op.WRITE, request.db, size_bytes, 0)
        if ttl_s is None:
            if not _keeps_plain_string(name, frame):
                # Waiting for its reply would let a write sent just behind it delete a lock.
                self._gated.spare(keys)
            return None
        # A fill is known by the miss before it, so the policy must have heard every reply.
        self._recorder.flush()
        # Deleting an absent key would not fail a transaction that watches it, as a write does.
        if not self._gated.drops(keys) or self._watching():
            return None
        effect = _Dropped(dict(zip(names, sizes, strict=True)), ttl_s)
        command = Command(b"del", -2, "", _ALL_KEYS, effect, "sum", short_reply=True)
        return make_request(
            encode([b"DEL", *names]), command, request.db, request.protocol, _AsWritten(request)
        )


def _plain_write_ttl_s(name: bytes, frame: Frame) -> float | None:
    """None unless it only replaces values, and is sure to be answered OK. Zero if not known."""
    if name == b"mset":
        return 0 if frame.count % 2 else None
    if name in _UNITS_S:
        return _ttl_s(frame.argument(2), _UNITS_S[name])
    if name != b"set":
        return None
    if frame.count == 3 or (frame.count == 4 and frame.is_word(3, b"keepttl")):
        return 0
    option = frame.argument(3).lower()
    if frame.count == 5 and option in (b"ex", b"px", *_UNTIMED):
        return _ttl_s(frame.argument(4), _UNITS_S.get(option, 0))
    return None


def _ttl_s(text: bytes, unit_s: float) -> float | None:
    valid = len(text) <= _MAX_TTL_DIGITS and text.isdigit() and not text.startswith(b"0")
    return int(text) * unit_s if valid else None


def _keeps_plain_string(name: bytes, frame: Frame) -> bool:
    """Whether a write that is not plain still says nothing of a lock or a counter."""
    if name == b"set":
        conditions = (b"nx", b"ifeq", b"ifne")
        return not any(frame.argument(at).lower() in conditions for at in range(3, frame.count))
    return name in (b"mset", *_UNITS_S)


class _Dropped(Effect):
    def __init__(self, sizes: dict[bytes, int], ttl_s: float) -> None:
        self._sizes = sizes
        self._ttl_s = ttl_s

    def record(
        self, recorder: Recorder, frame: Frame, keys: list[int], db: int, reply: bytes
    ) -> None:
        for index in keys:
            recorder.add(frame, index, Op.DROP, db, self._sizes[frame.argument(index)], self._ttl_s)


class _AsWritten(Sink):
    def __init__(self, write: Request) -> None:
        self._write = write

    def client(self) -> Sink:
        return self._write.sink.client()

    def on_reply(self, request: Request, reply: bytes) -> None:
        self._write.sink.on_reply(self._write, reply if is_error(reply) else wire.OK)
