"""EBB STATUS, EBB SCALE and EBB CLOCK."""

import json
import math

from ebb_policy.errors import UserError
from ebb_proxy.commands.command import Command
from ebb_proxy.redis.handlers.interface import Client
from ebb_proxy.redis.handlers.plan import unknown_subcommand
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import Frame

_ARITY = {b"status": 2, b"scale": 3, b"clock": 3, b"help": 2}
_HELP = (
    b"EBB STATUS: the pool, its cost and its recent decisions, as JSON.",
    b"EBB SCALE <count>|AUTO: pin the number of instances, or free it.",
    b"EBB CLOCK <unix seconds>: move policy time, with the setting `clock: replay`.",
)
# The year 5138. A larger number is milliseconds, which would bill for centuries.
_LATEST_UNIX_S = 1e11


async def ebb(client: Client, frame: Frame, command: Command) -> bytes:
    controls = client.server.controls
    name = frame.argument(1).lower()
    if name not in _ARITY:
        return unknown_subcommand(frame)
    if frame.count != _ARITY[name]:
        return wire.wrong_arity(f"ebb|{name.decode()}")
    if name == b"help":
        return wire.array([b"+%b\r\n" % line for line in _HELP])
    if name != b"status" and not client.server.users.is_admin(client.session.user):
        return wire.error(
            f"NOPERM User {client.session.user} has no permissions to run the "
            f"'ebb|{name.decode()}' command"
        )
    try:
        if name == b"status":
            return wire.bulk(json.dumps(await controls.status()).encode())
        if name == b"scale":
            await controls.fix_size(_count(frame))
        else:
            await controls.move_clock(_unix_s(frame))
    except UserError as error:
        return wire.error(f"ERR {error}")
    return wire.OK


def _count(frame: Frame) -> int | None:
    if frame.is_word(2, b"auto"):
        return None
    if frame.integer(2, -1) < 0:
        raise UserError(
            f"expected a number of instances or AUTO, got {wire.quoted(frame.argument(2))}"
        )
    return frame.integer(2, -1)


def _unix_s(frame: Frame) -> float:
    try:
        unix_s = float(frame.argument(2))
    except ValueError:
        unix_s = math.nan
    if not 0 <= unix_s < _LATEST_UNIX_S:
        raise UserError(f"expected a Unix time in seconds, got {wire.quoted(frame.argument(2))}")
    return unix_s
