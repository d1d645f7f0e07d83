"""Runs a transaction: one MULTI on each instance that has a part in it, and replies in order."""

from contextlib import AsyncExitStack
from dataclasses import dataclass, field

from ebb_proxy.backends.backend import ASK_AGAIN, Backend
from ebb_proxy.commands.command import Command
from ebb_proxy.redis.handlers import keyspace, scripts
from ebb_proxy.redis.handlers.admin import handshake, server
from ebb_proxy.redis.handlers.admin.client import client_command
from ebb_proxy.redis.handlers.interface import Client, Handler
from ebb_proxy.redis.handlers.keyed import with_keys
from ebb_proxy.redis.handlers.plan import Bundle, Plan, Planner, bring_keys, fixed, pause
from ebb_proxy.redis.handlers.transactions.watch import unwatch
from ebb_proxy.redis.state.watches import Watch
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import Frame, encode
from ebb_proxy.resp.replies import elements, is_error
from ebb_proxy.routing.router import merge_replies
from ebb_proxy.transport.request import PAID, FutureSink, Request, keys_of
from ebb_scaler.backend.keys import Key

PLANNERS: dict[str, Planner] = {
    "scan": keyspace.scan,
    "keys": keyspace.keys,
    "dbsize": keyspace.dbsize,
    "randomkey": keyspace.randomkey,
    "flush": keyspace.flush,
    "info": server.info,
    "config": server.config,
    "script": scripts.script,
    "function": scripts.function,
}
ANSWERED_HERE: dict[str, Handler] = {
    "ping": handshake.ping,
    "echo": handshake.echo,
    "auth": handshake.auth,
    "client": client_command,
    "unwatch": unwatch,
    "cluster": server.cluster,
    "wait": server.wait,
}
_FORWARDED = {"", "blocking", "eval", "sort", "memory", "ask_for_keys", "name_keys"}


def can_be_a_step(frame: Frame, command: Command) -> bool:
    if command.name == b"client" and frame.argument(1).lower() in (b"reply", b"unblock"):
        return False
    return command.handler in {*PLANNERS, *ANSWERED_HERE, *_FORWARDED, "select"}


@dataclass
class _Step:
    plan: Plan
    db: int
    command: Command | None = None
    """Set if the parts are data commands, whose keys and effects count."""
    replies: dict[Backend, bytes] = field(default_factory=dict)


class _Share(FutureSink):
    """One instance's part of the transaction."""

    def __init__(self, client: Client, backend: Backend, steps: list[_Step]) -> None:
        super().__init__()
        self.backend = backend
        self._recorder = client.server.fleet.recorder
        frames = [encode([b"MULTI"])]
        keys: list[Key] = []
        # The step that each reply belongs to, or None for a SELECT of our own.
        self._steps: list[_Step | None] = []
        db = client.db
        own = [step for step in steps if backend in step.plan.parts]
        # The link is shared, so it must end in the database where it began.
        for step in [*own, None]:
            wanted_db = client.db if step is None else step.db
            if wanted_db != db:
                db = wanted_db
                frames.append(encode([b"SELECT", b"%d" % db]))
                self._steps.append(None)
            if step is not None:
                frame = step.plan.parts[backend]
                frames.append(frame)
                self._steps.append(step)
                if step.command is not None:
                    keys += keys_of(frame, step.command.key_indexes(frame), db)
        self.bundle = Bundle(client, [*frames, encode([b"EXEC"])], keys, self)
        self.bundle.steps = [(s.plan.parts[backend], s.command) for s in own if s.command]
        self.flushes = any(step.plan.writes for step in own)
        self.bundle.grows = any(step.command and step.command.grows for step in own)
        self.bundle.scripts = {sha: text for s in own for sha, text in s.plan.scripts.items()}

    def on_reply(self, request: Request, reply: bytes) -> None:
        replies = elements(reply) if committed(reply) else [reply] * len(self._steps)
        for step, answer in zip(self._steps, replies, strict=True):
            if step is not None:
                step.replies[self.backend] = answer
                if committed(reply):
                    self._record(step, answer)
        super().on_reply(request, reply)

    def _record(self, step: _Step, reply: bytes) -> None:
        command, frame = step.command, step.plan.parts[self.backend]
        if command is not None and command.effect is not None:
            record = command.effect.record_error if is_error(reply) else command.effect.record
            record(self._recorder, frame, command.key_indexes(frame), step.db, reply)
        if step.plan.on_reply is not None:
            step.plan.on_reply(self.backend, step.db, reply)


def committed(reply: bytes) -> bool:
    return reply.startswith(b"*") and not reply.startswith(b"*-")


async def execute(client: Client, queued: list[tuple[Frame, Command]]) -> bytes:
    fleet = client.server.fleet
    reserved: set[Backend] = set()
    try:
        while True:
            async with fleet.slot_map_lock.steady():
                steps, final_db = await _steps(client, queued)
                backends = [b for b in fleet.backends if any(b in s.plan.parts for s in steps)]
                shares = [_Share(client, backend, steps) for backend in backends]
                if (short := _take_room(shares, reserved)) is None:
                    spans_keyspace = any(command.handler in PLANNERS for _, command in queued)
                    failure = await _commit(client, shares, client.session.watch, spans_keyspace)
                    break
            # With the slot map free to change, since room may come from a resize.
            reply = await short.backend.reserve(short.bundle.write_bytes, short.bundle.steps)
            if is_error(reply):
                return wire.exec_aborted(reply) if reply.startswith(b"-OOM") else reply
            if reply != ASK_AGAIN:
                reserved.add(short.backend)
    finally:
        unwatch(client)
    if failure is not None:
        return failure
    client.db = final_db
    return wire.array([s.plan.merge([s.replies[b] for b in s.plan.parts]) for s in steps])


def _take_room(shares: list[_Share], reserved: set[Backend]) -> _Share | None:
    """The first share that must wait for room. None may commit before all have theirs."""
    for share in shares:
        if share.bundle.grows and share.backend not in reserved:
            if not share.backend.take_room(share.bundle.write_bytes):
                return share
            reserved.add(share.backend)
        share.bundle.write_bytes = PAID
    return None


async def _commit(
    client: Client, shares: list[_Share], watch: Watch | None, spans_keyspace: bool
) -> bytes | None:
    """None if any share ran. Otherwise the reply to EXEC."""
    if watch is not None and watch.broken:
        return wire.nil_array(client.protocol)
    for share in shares:
        if (outage := share.backend.links.outage) is not None:
            return outage
    links = list(watch.backend_by_link.items()) if watch else []
    if len(shares) == len(links) == 1:
        [(link, backend)], [share] = links, shares
        if (backend, link.db, link.protocol) == (share.backend, client.db, client.protocol):
            # The instance that watches is the one that commits, so it can decide alone.
            share.bundle.link, watch = link, None

    if watch is None and not spans_keyspace:
        for share in shares:
            share.backend.submit(share.bundle)
    elif (failure := await _commit_alone(client, shares, watch)) is not None:
        return failure
    replies = [await share.reply for share in shares]
    return None if not replies or any(map(committed, replies)) else replies[0]


async def _commit_alone(client: Client, shares: list[_Share], watch: Watch | None) -> bytes | None:
    """Hold off other clients and moves from the check of the watches until the commit."""
    for share in shares:
        if (
            failure := await bring_keys(client, share.backend, share.bundle.all_keys())
        ) is not None:
            return failure
    involved = {share.backend for share in shares}
    involved.update(watch.backend_by_link.values() if watch else ())
    async with client.server.fleet.keys_still(), AsyncExitStack() as pauses:
        await pause(pauses, involved)
        if watch is not None and not await watch.holds():
            return wire.nil_array(client.protocol)
        for share in shares:
            if share.flushes:
                client.server.fleet.fills.overtake_all()
            # The pause has seen every store through, so there is none to wait for.
            client.server.fleet.fills.make_way(share.bundle, share.backend)
            share.backend.links.send(share.bundle)
        for share in shares:
            await share.reply
    return None


async def _steps(client: Client, queued: list[tuple[Frame, Command]]) -> tuple[list[_Step], int]:
    steps = []
    sources: dict[bytes, bytes] = {}
    db = client.db
    for frame, command in queued:
        if command.handler == "select":
            chosen = handshake.chosen_database(client, frame)
            db, reply = (db, chosen) if isinstance(chosen, bytes) else (chosen, wire.OK)
            steps.append(_Step(fixed(reply), db))
        elif command.handler in PLANNERS:
            steps.append(_Step(PLANNERS[command.handler](client, frame), db))
        elif command.handler in ANSWERED_HERE:
            steps.append(_Step(answered_here(client, frame, command), db))
        else:
            if command.handler == "ask_for_keys":
                command = await with_keys(client, frame, command)
            steps.append(_Step(_by_keys(client, frame, command, sources), db, command))
    return steps, db


def answered_here(client: Client, frame: Frame, command: Command) -> Plan:
    def answer(_: list[bytes]) -> bytes:
        reply = ANSWERED_HERE[command.handler](client, frame, command)
        assert isinstance(reply, bytes)
        return reply

    return Plan({}, answer)


def _by_keys(client: Client, frame: Frame, command: Command, sources: dict[bytes, bytes]) -> Plan:
    router = client.server.fleet.router
    groups = router.group_keys(frame, command.key_indexes(frame)) or {router.home: []}
    if len(groups) == 1 or (frame.count - 1) % command.key_step:
        backend = next(iter(groups))
        if command.handler == "eval":
            return scripts.queued_script(client, frame, command, backend, sources)
        return Plan({backend: frame})
    if not command.merge:
        return fixed(wire.CROSS_SLOT)
    return Plan(
        {backend: frame.select(keys, command.key_step) for backend, keys in groups.items()},
        lambda replies: merge_replies(command.merge, replies, list(groups.values())),
    )
