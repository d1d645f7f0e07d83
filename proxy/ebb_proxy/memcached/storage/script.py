"""Calls to operate.lua: its arguments, its reply, and what that reply tells the policy."""

import hashlib
import struct
import time
from importlib import resources

from ebb_policy.batch import Op
from ebb_policy.costs.pricing import MEMCACHED_PREFIX
from ebb_proxy.accesses.recorder import Recorder
from ebb_proxy.commands.command import Command
from ebb_proxy.commands.effects import Effect
from ebb_proxy.commands.keys import KeySpec
from ebb_proxy.memcached import terms
from ebb_proxy.memcached.item import HEADER_BYTES, Result, make_result
from ebb_proxy.memcached.operation import Operation, overhead_bytes
from ebb_proxy.resp.frame import Frame, encode

_SOURCE = resources.files("ebb_proxy.memcached.storage").joinpath("operate.lua").read_bytes()
_SHA = hashlib.sha1(_SOURCE, usedforsecurity=False).hexdigest().encode()
_SCRIPTS = {_SHA: _SOURCE}
_KEY_INDEX = 3

# Status, what to tell the policy, what became of the expiry, marks, flags, CAS, size, the TTL
# before and after, and the idle time. The value follows.
_REPLY = struct.Struct(">BBBBIQIiiI")
_OPS = (None, Op.HIT, Op.MISS, Op.WRITE, Op.PIN, Op.TOUCH)
_RETIMED, _GONE = 1, 2

_LONGEST_RELATIVE_S = 30 * 86_400
_LONGEST_TTL_S = 2**31 - 1


def ttl_of(exptime: int) -> int:
    """Seconds to live: zero for ever, and negative if they are over. Past 30 days it is a date."""
    if exptime > _LONGEST_RELATIVE_S:
        exptime = min(exptime - int(time.time()), _LONGEST_TTL_S) or -1
    return max(exptime, -1)


class _Told(Effect):
    def record(
        self, recorder: Recorder, frame: Frame, keys: list[int], db: int, reply: bytes
    ) -> None:
        _, told, expiry, _, _, _, size_bytes, _, ttl_s, _ = _REPLY.unpack_from(
            reply, reply.index(b"\n") + 1
        )
        ttl_s = 0 if ttl_s < 0 else ttl_s or 1
        if (op := _OPS[told]) is not None:
            size_bytes = 0 if op in (Op.MISS, Op.TOUCH) else HEADER_BYTES + size_bytes
            writes = op in (Op.WRITE, Op.PIN)
            recorder.add(frame, _KEY_INDEX, op, db, size_bytes, ttl_s if writes else 0)
        if expiry == _RETIMED:
            recorder.add(frame, _KEY_INDEX, Op.EXPIRE, db, 0, ttl_s)
        elif expiry == _GONE:
            recorder.add(frame, _KEY_INDEX, Op.DELETE, db, 0, 0)


def _command(grows: bool, short_reply: bool) -> Command:
    specs = (KeySpec(_KEY_INDEX),)
    return Command(b"evalsha", -4, "", specs, _Told(), grows=grows, short_reply=short_reply)


_READS = _command(grows=False, short_reply=False)
_READS_OR_CREATES = _command(grows=True, short_reply=False)
_REMOVES = _command(grows=False, short_reply=True)
_WRITES = _command(grows=True, short_reply=True)


def prepare(operation: Operation, max_item_bytes: int) -> None:
    """Make the operation a call to the script, on its first key."""
    verb, key, operand, amount = operation.verb, operation.keys[0], operation.value, b""
    operation.command = _WRITES
    if verb == terms.READ:
        operation.command = _READS if operation.create_exptime is None else _READS_OR_CREATES
        amount = _ttl_argument(operation.refresh_exptime)
    elif verb in (terms.INCR, terms.DECR):
        operand, amount = b"%d" % operation.delta, b"%d" % operation.initial
    elif verb in (terms.APPEND, terms.PREPEND):
        amount = b"%d" % (max_item_bytes - overhead_bytes(key, 0))
    elif verb in (terms.DELETE, terms.SWEEP):
        operation.command = _REMOVES
    operation.scripts = _SCRIPTS
    operation.key_indexes = [_KEY_INDEX]
    operation.frame = encode(
        [
            *(b"EVALSHA", _SHA, b"1", MEMCACHED_PREFIX + key),
            verb.encode(),
            b"%d" % operation.options,
            operation.stamp.to_bytes(8),
            operation.flushed_before.to_bytes(8),
            b"" if operation.compare is None else operation.compare.to_bytes(8),
            (operation.new_cas or 0).to_bytes(8),
            operation.flags.to_bytes(4),
            _ttl_argument(operation.exptime),
            _ttl_argument(operation.create_exptime),
            operand,
            amount,
        ]
    )


def _ttl_argument(exptime: int | None) -> bytes:
    return b"" if exptime is None else b"%d" % ttl_of(exptime)


def read_reply(reply: bytes) -> Result:
    start = reply.index(b"\n") + 1
    status, _, _, marks, flags, cas, *numbers = _REPLY.unpack_from(reply, start)
    result = make_result(status, cas)
    result.marks, result.flags = marks, flags
    result.size_bytes, result.ttl_before_s, result.ttl_s, result.idle_s = numbers
    result.value = reply[start + _REPLY.size : -2]
    return result
