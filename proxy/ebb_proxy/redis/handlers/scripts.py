"""Scripts and functions, which every instance must seem to have, new ones included."""

import hashlib
import logging

from ebb_proxy.backends.backend import Backend
from ebb_proxy.commands.command import Command
from ebb_proxy.redis.client import RedisClient
from ebb_proxy.redis.handlers.plan import (
    Outcome,
    Plan,
    anywhere,
    everywhere,
    first_reply,
    fixed,
    handler_of,
    refusal,
)
from ebb_proxy.resp.decode import pairs
from ebb_proxy.resp.frame import Frame
from ebb_proxy.resp.replies import is_error
from ebb_proxy.routing.fleet import Fleet, FleetObserver
from ebb_scaler.backend.replies import BackendError

log = logging.getLogger(__name__)

# Past either bound the least recently used script is dropped, and may then answer NOSCRIPT.
MAX_SCRIPTS = 10_000
MAX_SCRIPT_BYTES = 64 * 2**20


def sha_of(source: bytes) -> bytes:
    return hashlib.sha1(source, usedforsecurity=False).hexdigest().encode()


def source_in(frame: Frame, command: Command) -> bytes | None:
    """The script that a server would learn from this EVAL. None for EVALSHA."""
    well_formed = 0 <= frame.integer(2, -1) <= frame.count - 3
    return frame.argument(1) if well_formed and not command.name.startswith(b"evalsha") else None


class Scripts(FleetObserver):
    """The source of every script seen. A link loads one the first time that it is needed."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._sources: dict[bytes, bytes] = {}
        self._size_bytes = 0

    def remember(self, source: bytes) -> None:
        sha = sha_of(source)
        self._size_bytes += len(source) - len(self._sources.pop(sha, b""))
        self._sources[sha] = source
        if len(self._sources) > MAX_SCRIPTS or self._size_bytes > MAX_SCRIPT_BYTES:
            # A quarter at a time, because each link's record must be dropped too.
            for old in list(self._sources)[: 1 + len(self._sources) // 4]:
                self._size_bytes -= len(self._sources.pop(old))
            self._reset_links()

    def recall(self, shas: list[bytes]) -> dict[bytes, bytes]:
        known = {sha for sha in map(bytes.lower, shas) if sha in self._sources}
        found = {sha: self._sources.pop(sha) for sha in known}
        self._sources |= found
        return found

    def needed_by(self, frame: Frame, command: Command) -> dict[bytes, bytes]:
        return self.recall([frame.argument(1)]) if command.name.startswith(b"evalsha") else {}

    def forget(self) -> None:
        self._sources.clear()
        self._size_bytes = 0
        self._reset_links()

    def _reset_links(self) -> None:
        for backend in self._fleet.backends:
            backend.links.forget_scripts()

    async def attached(self, backend: Backend) -> None:
        serving = [self._fleet.shards.get(shard) for shard in sorted(set(self._fleet.owners))]
        peer = next((b for b in serving if b is not None and b is not backend and b.up), None)
        if peer is not None:
            # As source code, which unlike a dump every make of server can read.
            [listed] = await peer.call_many([(b"FUNCTION", b"LIST", b"WITHCODE")])
            for library in [] if isinstance(listed, BackendError) else map(pairs, listed):
                await backend.call(b"FUNCTION", b"LOAD", b"REPLACE", library[b"library_code"])


def evaluate(client: RedisClient, frame: Frame, command: Command) -> Outcome:
    if (source := source_in(frame, command)) is not None:
        client.server.scripts.remember(source)
    client.forward(frame, command, client.server.scripts.needed_by(frame, command))
    return None


def queued_script(
    client: RedisClient, frame: Frame, command: Command, backend: Backend, seen: dict[bytes, bytes]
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


def script(client: RedisClient, frame: Frame) -> Plan:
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


def function(client: RedisClient, frame: Frame) -> Plan:
    # One that is about to get slots has had its copy already, so it must hear of changes too.
    fleet = client.server.fleet
    attached = [b for b in fleet.backends if b.up or b in fleet.serving]

    def merge(replies: list[bytes]) -> bytes:
        answers = zip(attached, replies, strict=True)
        return first_reply([reply for backend, reply in answers if backend in fleet.backends])

    if frame.argument(1).lower() in (b"load", b"delete", b"flush", b"restore"):
        return Plan(dict.fromkeys(attached, frame), merge)
    return Plan(anywhere(client, frame))


def script_or_function(client: RedisClient, frame: Frame, command: Command) -> Outcome:
    if frame.is_word(1, b"kill"):
        return _kill(client, frame)
    return handler_of(script if command.name == b"script" else function)(client, frame, command)


async def _kill(client: RedisClient, frame: Frame) -> bytes:
    """On new connections, since the shared ones may be stuck behind the script."""
    links = [backend.links.open(0, 2) for backend in client.server.fleet.backends]
    try:
        replies = [await reply for reply in [link.ask(frame.arguments()) for link in links]]
    finally:
        for link in links:
            link.close()
    return min(replies, key=lambda reply: (is_error(reply), reply.startswith(b"-NOTBUSY")))
