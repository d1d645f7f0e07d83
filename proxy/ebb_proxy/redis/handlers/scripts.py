"""EVAL, SCRIPT and FUNCTION."""

from ebb_proxy.backends.backend import Backend
from ebb_proxy.commands.command import Command
from ebb_proxy.redis.handlers.interface import Client, Outcome
from ebb_proxy.redis.handlers.plan import (
    Plan,
    anywhere,
    everywhere,
    first_reply,
    fixed,
    handler_of,
    refusal,
)
from ebb_proxy.redis.state.scripts import sha_of
from ebb_proxy.resp.frame import Frame
from ebb_proxy.resp.replies import is_error


def source_in(frame: Frame, command: Command) -> bytes | None:
    """The script that a server would learn from this EVAL. None for EVALSHA."""
    well_formed = 0 <= frame.integer(2, -1) <= frame.count - 3
    return frame.argument(1) if well_formed and not command.name.startswith(b"evalsha") else None


def evaluate(client: Client, frame: Frame, command: Command) -> Outcome:
    if (source := source_in(frame, command)) is not None:
        client.server.scripts.remember(source)
    client.forward(frame, command, client.server.scripts.needed_by(frame, command))
    return None


def queued_script(
    client: Client, frame: Frame, command: Command, backend: Backend, seen: dict[bytes, bytes]
) -> Plan:
    """`seen` has the transaction's own scripts, which are remembered only if it commits."""
    scripts = client.server.scripts
    source = source_in(frame, command)
    if source is None:
        sha = frame.argument(1).lower()
        needed = {sha: seen[sha]} if sha in seen else scripts.needed_by(frame, command)
        return Plan({backend: frame}, scripts=needed)

    def merge(replies: list[bytes]) -> bytes:
        scripts.remember(source)
        return replies[0]

    seen[sha_of(source)] = source
    return Plan({backend: frame}, merge)


def script(client: Client, frame: Frame) -> Plan:
    scripts = client.server.scripts

    def merge(replies: list[bytes]) -> bytes:
        if not is_error(first_reply(replies)):
            if frame.is_word(1, b"load"):
                scripts.remember(frame.argument(2))
            else:
                scripts.forget()
        return first_reply(replies)

    if frame.is_word(1, b"load") or frame.is_word(1, b"flush"):
        return Plan(everywhere(client, frame), merge)
    if frame.is_word(1, b"debug"):
        return fixed(refusal(frame, 2))
    return Plan(anywhere(client, frame), scripts=scripts.recall(frame.arguments()[2:]))


def function(client: Client, frame: Frame) -> Plan:
    # One that is about to get slots has had its copy already, so it must hear of changes too.
    fleet = client.server.fleet
    attached = [b for b in fleet.backends if b.up or b in fleet.serving]

    def merge(replies: list[bytes]) -> bytes:
        answers = zip(attached, replies, strict=True)
        return first_reply([reply for backend, reply in answers if backend in fleet.backends])

    if frame.argument(1).lower() in (b"load", b"delete", b"flush", b"restore"):
        return Plan(dict.fromkeys(attached, frame), merge)
    return Plan(anywhere(client, frame))


def script_or_function(client: Client, frame: Frame, command: Command) -> Outcome:
    if frame.is_word(1, b"kill"):
        return _kill(client, frame)
    return handler_of(script if command.name == b"script" else function)(client, frame, command)


async def _kill(client: Client, frame: Frame) -> bytes:
    """On new connections, since the shared ones may be stuck behind the script."""
    links = [backend.links.open(0, 2, urgent=True) for backend in client.server.fleet.backends]
    try:
        replies = [await reply for reply in [link.ask(frame.arguments()) for link in links]]
    finally:
        for link in links:
            link.close()
    return min(replies, key=lambda reply: (is_error(reply), reply.startswith(b"-NOTBUSY")))
