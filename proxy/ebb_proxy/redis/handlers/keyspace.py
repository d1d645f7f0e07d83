"""Commands about all keys, which every instance has a part in."""

import random

from ebb_policy.batch import Op
from ebb_proxy.backends.backend import Backend
from ebb_proxy.commands.command import Command
from ebb_proxy.redis.handlers.hidden_keys import counting, hides, visible
from ebb_proxy.redis.handlers.interface import Client
from ebb_proxy.redis.handlers.plan import Plan, Planner, everywhere, first_reply, fixed, handler_of
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import Frame, encode
from ebb_proxy.resp.replies import decode, elements, is_error, string_length
from ebb_proxy.routing.router import merge_replies

_POSITIONS = 512
_GENERATIONS = 256
_MAX_DRAWS = 100
_DBSIZE = encode([b"DBSIZE"])


def _of_all_keys(planner: Planner) -> Planner:
    """It would meet a key twice, or miss its write-back, while an outage keeps a loan open."""

    def plan(client: Client, frame: Frame) -> Plan:
        failure = client.server.fleet.loan_failure()
        return planner(client, frame) if failure is None else fixed(failure)

    return plan


@_of_all_keys
def keys(client: Client, frame: Frame) -> Plan:
    def merge(replies: list[bytes]) -> bytes:
        if is_error(first_reply(replies)):
            return first_reply(replies)
        # In a cluster, a key that is moving can be met on both of its nodes.
        found = dict.fromkeys(key for reply in replies for key in elements(reply))
        return wire.array(visible(client, list(found)))

    return Plan(everywhere(client, frame), merge)


@_of_all_keys
def dbsize(client: Client, frame: Frame) -> Plan:
    def merge(replies: list[bytes]) -> bytes:
        total = merge_replies("sum", replies, [])
        if is_error(total) or not hides(client):
            return total
        return wire.integer(max(decode(total) - len(client.server.fleet.shared_key_ttls), 0))

    return Plan(everywhere(client, frame), merge)


@_of_all_keys
def randomkey(client: Client, frame: Frame) -> Plan:
    def merge(replies: list[bytes]) -> bytes:
        found = [reply for reply in replies if string_length(reply) >= 0]
        if shown := visible(client, found):
            return random.choice(shown)
        return wire.nil(client.protocol) if found else first_reply(replies)

    return Plan(everywhere(client, frame), merge)


async def draw_key(client: Client, frame: Frame, command: Command) -> bytes:
    """A draw that met only hidden keys is made again, if there are others."""
    for draws in range(_MAX_DRAWS):
        reply = await handler_of(randomkey)(client, frame, command)
        if reply != wire.nil(client.protocol) or not hides(client):
            break
        if not draws and await counting(dbsize)(client, _DBSIZE, command) == wire.integer(0):
            break
    return reply


@_of_all_keys
def flush(client: Client, frame: Frame) -> Plan:
    recorder = client.server.fleet.recorder
    op = Op.FLUSH if frame.is_word(0, b"flushdb") else Op.FLUSH_ALL
    told = False

    def on_reply(backend: Backend, db: int, reply: bytes) -> None:
        # At the first reply, not the last: by then a new lock may stand on the first instance,
        # and the policy must not forget it.
        nonlocal told
        if not told and not is_error(reply):
            told = True
            recorder.add(frame, 0, op, db, 0, 0)

    return Plan(everywhere(client, frame), on_reply=on_reply, writes=True)


@_of_all_keys
def scan(client: Client, frame: Frame) -> Plan:
    """One instance after another, in an order in which a resize moves keys only forward.

    The cursor holds the instance's own cursor, the instance's place in that order, and the
    generation. A resize or a failover starts a new one, with a new order, so the scan begins again:
    SCAN may repeat a key, but must not miss one.
    """
    fleet = client.server.fleet
    name, text, *options = frame.arguments()
    if not text.isdigit() or len(text) > 20 or int(text) >= 2**64:
        return fixed(wire.error("ERR invalid cursor"))
    rest, position = divmod(int(text), _POSITIONS)
    inner, generation = divmod(rest, _GENERATIONS)
    # Never zero, so that no cursor but the last is.
    planned = fleet.generation
    current = 1 + planned % (_GENERATIONS - 1)
    if generation != current:
        inner = position = 0
    serving = {backend.shard for backend in fleet.serving}
    places = [at for at, shard in enumerate(fleet.scan_order) if shard in serving]
    later = [at for at in places if at >= position] or places[-1:]
    if later[0] != position:
        inner = 0

    def merge(replies: list[bytes]) -> bytes:
        if is_error(replies[0]):
            return replies[0]
        inner_reply, found = elements(replies[0])
        next_inner = int(decode(inner_reply))
        remaining = later if next_inner else later[1:]
        if fleet.generation != planned:
            remaining = later  # a successor may have answered, so the scan must not end here
        cursor = 0
        if remaining:
            cursor = (next_inner * _GENERATIONS + current) * _POSITIONS + remaining[0]
        return wire.array([wire.bulk(b"%d" % cursor), wire.array(visible(client, elements(found)))])

    backend = fleet.shards[fleet.scan_order[later[0]]]
    return Plan({backend: encode([name, b"%d" % inner, *options])}, merge)
