"""The rules for a command that leaves the compiled path."""

import logging

from ebb_proxy.commands.command import Command
from ebb_proxy.redis.handlers.interface import Client, Outcome
from ebb_proxy.redis.handlers.plan import unknown_subcommand
from ebb_proxy.redis.handlers.transactions.queue import RUN_AT_ONCE, enqueue, fail
from ebb_proxy.redis.handlers.transactions.watch import unwatch
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import Frame

log = logging.getLogger(__name__)

_BEFORE_AUTH = {b"auth", b"hello", b"quit", b"reset"}
_WHILE_SUBSCRIBED = {"subscription", "ping", "quit", "reset"}


def dispatch(client: Client, frame: Frame, command: Command | None) -> Outcome:
    transaction = client.session.transaction
    if command is None and (frame.is_word(0, b"post") or frame.is_word(0, b"host:")):
        log.warning("Closing a client that spoke HTTP: a web page may have been aimed at us")
        client.close()
        return None
    refusal = _refusal(client, frame, command)
    if refusal is not None:
        if transaction is not None:
            fail(transaction, client, command, refusal)
        if command is not None and command.name == b"exec" and client.session.user is not None:
            refusal = wire.exec_aborted(refusal)
            unwatch(client)
        return refusal
    assert command is not None
    if transaction is not None and command.handler not in RUN_AT_ONCE:
        return enqueue(transaction, client, frame, command)
    if command.handler:
        return client.call(frame, command)
    client.forward(frame, command)
    return None


def _refusal(client: Client, frame: Frame, command: Command | None) -> bytes | None:
    if command is None:
        return wire.unknown_command(frame.arguments())
    stranger = client.session.user is None
    subcommand = command if stranger else client.server.vocabulary.subcommand(frame, command)
    if subcommand is None:
        return unknown_subcommand(frame)
    name = subcommand.name.decode()
    if not subcommand.accepts(frame.count):
        return wire.wrong_arity(name)
    if stranger and command.name not in _BEFORE_AUTH:
        return wire.error("NOAUTH Authentication required.")
    subscribed = client.session.subscriber is not None and client.protocol == 2
    if subscribed and command.handler not in _WHILE_SUBSCRIBED:
        return wire.error(
            f"ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / "
            "QUIT / RESET are allowed in this context"
        )
    return None
