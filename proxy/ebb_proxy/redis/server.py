"""What Redis clients share, and the rules for a command that leaves the compiled path."""

import asyncio
import logging
from typing import Any, Protocol

from ebb_proxy.commands.command import Command
from ebb_proxy.commands.discovery import Vocabulary
from ebb_proxy.origins.read_through import ReadThrough
from ebb_proxy.redis.client import RedisClient
from ebb_proxy.redis.handlers.blocking import Waiters
from ebb_proxy.redis.handlers.cluster.registry import adapt_commands, handlers_for
from ebb_proxy.redis.handlers.plan import unknown_subcommand
from ebb_proxy.redis.handlers.pubsub import Subscribers
from ebb_proxy.redis.handlers.registry import HANDLERS
from ebb_proxy.redis.handlers.scripts import Scripts
from ebb_proxy.redis.handlers.transactions.queue import RUN_AT_ONCE
from ebb_proxy.redis.handlers.transactions.watch import Watches, unwatch
from ebb_proxy.redis.origin_reads import RedisReads
from ebb_proxy.resp import wire
from ebb_proxy.resp.decode import pairs
from ebb_proxy.resp.frame import Frame
from ebb_proxy.routing.cluster.fleet import ClusterFleet
from ebb_proxy.routing.fleet import Fleet
from ebb_proxy.server.clients import Clients
from ebb_proxy.server.users import DEFAULT_USER, Users
from ebb_scaler.backend.replies import BackendError

log = logging.getLogger(__name__)

_BEFORE_AUTH = {b"auth", b"hello", b"quit", b"reset"}
_WHILE_SUBSCRIBED = {"subscription", "ping", "quit", "reset"}
_EXEC_REFUSED = b"-EXECABORT Transaction discarded because of: "
# Redis's own limits, which keep a stranger from making the server buffer much.
_ARGUMENTS_BEFORE_AUTH = 10
_VALUE_BYTES_BEFORE_AUTH = 16_384
_DISCOVERY_RETRY_S = 1.0


class Controls(Protocol):
    """What the EBB commands act on."""

    async def status(self) -> dict[str, Any]: ...
    async def pin(self, count: int | None) -> None: ...
    async def move_clock(self, unix_s: float) -> None: ...


class RedisServer:
    def __init__(self, fleet: Fleet, clients: Clients, users: Users, controls: Controls) -> None:
        self.fleet = fleet
        self.clients = clients
        self.users = users
        self.controls = controls
        self.vocabulary = Vocabulary()
        self.commands = self.vocabulary.commands
        self.handlers = HANDLERS
        if isinstance(fleet, ClusterFleet):
            self.handlers = handlers_for(fleet)
            adapt_commands(self.commands)
        # Until a backend has told us better.
        self.identity = {b"server": b"redis", b"version": b"7.0.0"}
        self.modules: list[dict[bytes, Any]] = []
        self.databases = 16
        self.origin_reads: RedisReads | None = None
        self.scripts = Scripts(fleet)
        self.watches = Watches()
        self.waiters = Waiters()
        self.subscribers = Subscribers()
        fleet.observers += [self.scripts, self.watches, self.waiters, self.subscribers]

    async def discover(self) -> bool:
        """Ask a backend what it is and which commands it has. False if none is up."""
        for backend in self.fleet.backends:
            hello, databases, commands = await backend.call_many(
                [(b"HELLO", b"2"), (b"CONFIG", b"GET", b"databases"), (b"COMMAND",)]
            )
            if not backend.up:
                continue
            if not isinstance(hello, BackendError):
                self.identity = {name: pairs(hello)[name] for name in self.identity}
                self.modules = list(map(pairs, pairs(hello).get(b"modules", [])))
            if databases and not isinstance(databases, BackendError):
                self.databases = int(databases[1])
            if not isinstance(commands, BackendError):
                self.vocabulary.learn(commands, self.fleet.router.sharded)
                if self.fleet.is_cluster:
                    adapt_commands(self.commands)
            return True
        return False

    async def keep_discovering(self) -> None:
        while not await self.discover():
            await asyncio.sleep(_DISCOVERY_RETRY_S)

    def read_through(self, origins: ReadThrough) -> None:
        """Follow a change of origins. Connected clients do so at the next `use`."""
        self.origin_reads = RedisReads(origins, self.fleet.router) if origins.any else None

    def use(self, users: Users) -> None:
        """Apply new users and limits. As in Redis, a new password ends no session."""
        self.users = users
        for client in self.clients:
            if isinstance(client, RedisClient):
                if client.session.user is not None and not users.exists(client.session.user):
                    client.close()
                    client.leave()
                self.refresh(client)

    def refresh(self, client: RedisClient) -> None:
        """Bring the compiled path in line with the session's state."""
        session, limits = client.session, self.clients.limits
        if session.user is None and self.users.open_to_all:
            session.user = DEFAULT_USER
        stranger = session.user is None
        client.scanner.max_arguments = _ARGUMENTS_BEFORE_AUTH if stranger else limits.max_arguments
        client.scanner.max_value_bytes = (
            _VALUE_BYTES_BEFORE_AUTH if stranger else limits.max_value_size
        )
        client.origin_reads = self.origin_reads
        client.intercepted = stranger or bool(session.transaction or session.subscriber)

    def handle(self, client: RedisClient, frame: Frame, command: Command | None) -> None:
        transaction = client.session.transaction
        if command is None and (frame.is_word(0, b"post") or frame.is_word(0, b"host:")):
            log.warning("Closing a client that spoke HTTP: a web page may have been aimed at us")
            client.close()
            return
        refusal = self._refusal(client, frame, command)
        if refusal is not None:
            if transaction is not None:
                transaction.fail(client, command, refusal)
            if command is not None and command.name == b"exec" and client.session.user is not None:
                refusal = _EXEC_REFUSED + refusal[1:].removeprefix(b"ERR ")
                unwatch(client)
            client.answer(refusal)
            return
        assert command is not None
        if transaction is not None and command.handler not in RUN_AT_ONCE:
            client.answer(transaction.queue(client, frame, command))
        elif not command.handler:
            client.forward(frame, command)
        else:
            outcome = self.handlers[command.handler](client, frame, command)
            if isinstance(outcome, bytes):
                client.answer(outcome)
            elif outcome is not None:
                client.run(outcome)

    def _refusal(self, client: RedisClient, frame: Frame, command: Command | None) -> bytes | None:
        if command is None:
            return wire.unknown_command(frame.arguments())
        stranger = client.session.user is None
        subcommand = command if stranger else self.vocabulary.subcommand(frame, command)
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
