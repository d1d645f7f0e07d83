"""Moves slots between primaries by Redis's own migration, many slots to a round trip.

The steps and their order are those of the cluster specification: IMPORTING on the target,
MIGRATING on the source, MIGRATE until the source has no key left, then NODE on the target and
the source. The target tells the rest. The marks on the nodes are the only record, so any process
can go on.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

from ebb_policy.errors import UserError
from ebb_scaler.backend.replies import BackendError, parse_info
from ebb_scaler.backend.topology import Node
from ebb_scaler.eviction.watermarks import SERVER_OVERHEAD_BYTES
from ebb_scaler.losses import Cause, Losses
from ebb_scaler.pool.cluster.admin import Admin, Command, Refused
from ebb_scaler.pool.cluster.survey import Survey

# The slots that are open at once. Requests for their keys may take two hops.
BATCH_SLOTS = 256
BATCH_KEYS = 4096
# MIGRATE blocks both servers, so a round trip carries no more than this, or one larger key.
STEP_KEYS = 128
STEP_BYTES = 256_000
MIGRATE_TIMEOUT_MS = 5000
LONGEST_REST_S = 0.05
# Valkey holds a connection at each SETSLOT until the replicas have it, so several are used.
LANES = 32


@dataclass(frozen=True)
class Host:
    """What a move needs from the scaler."""

    make_room: Callable[[Node, float], Awaitable[None]]
    """Called before that many bytes arrive on a node."""
    requests: Callable[[], int]
    place: Callable[[int, Sequence[int]], Awaitable[list[int]]]
    """From a count and the node of each slot, a map for nodes 0 to count - 1. Raises NoRoom."""
    losses: Losses = field(default_factory=Losses)


class Migration:
    def __init__(self, admin: Admin, survey: Survey, host: Host) -> None:
        self._admin = admin
        self._survey = survey
        self._host = host

    async def move_some(self, source: Node, target: Node, slots: Sequence[int]) -> int:
        """Move a batch from the start of `slots`, and return its length."""
        slots = slots[:BATCH_SLOTS]
        counts = await self._count(source, slots)
        length, keys = 1, counts[0]
        while length < len(slots) and keys + counts[length] <= BATCH_KEYS:
            keys += counts[length]
            length += 1
        await self._drop_strays(target, source, slots[:length])
        await self._move(source, target, slots[:length])
        return length

    async def finish_open_slots(self) -> bool:
        """Whether there were any. A failover may have left a slot marked on one side only."""
        primaries = {node.id: node for node in self._survey.primaries}
        owners = self._survey.owners
        marked = {slot for n in primaries.values() for slot in (*n.importing, *n.migrating)}
        moves: dict[tuple[str, str], list[int]] = defaultdict(list)
        for slot in sorted(marked & owners.keys()):
            owner = primaries[owners[slot]]
            target = await self._destination(owner, slot) if slot in owner.migrating else None
            if target is not None:
                moves[owner.id, target.id].append(slot)
            for node in primaries.values():
                if node is target or (node is owner and target is not None):
                    continue
                if slot in node.importing or slot in node.migrating:
                    await self._unmark(node, owner, slot)
        for (source_id, target_id), slots in moves.items():
            await self._move(primaries[source_id], primaries[target_id], slots)
        return bool(marked)

    async def _destination(self, owner: Node, slot: int) -> Node | None:
        named = self._survey.members.get(owner.migrating[slot])
        if named is not None and named.me.is_primary:
            return named.me
        # Whichever replica took the target's place has the keys that had arrived.
        for node in self._survey.primaries:
            if node.id != owner.id and (await self._count(node, [slot]))[0]:
                return node
        return None

    async def _unmark(self, node: Node, owner: Node, slot: int) -> None:
        commands: list[Command] = [("CLUSTER", "SETSLOT", slot, "STABLE")]
        if node is not owner and slot in node.importing:
            await self._drop_strays(node, owner, [slot])
        elif node is not owner:
            commands.insert(0, ("CLUSTER", "SETSLOT", slot, "NODE", owner.id))
        await self._set_slots(node, commands)

    async def _drop_strays(self, node: Node, owner: Node, slots: Sequence[int]) -> None:
        """The owner has not been sending clients to these keys, so they may be stale."""
        dropped = 0
        try:
            for slot, count in zip(slots, await self._count(node, slots), strict=True):
                if not count:
                    continue
                await self._mark(node, [slot], "IMPORTING", owner)
                listing = [("CLUSTER", "GETKEYSINSLOT", slot, STEP_KEYS)]
                while names := (await self._admin.ask(node.endpoint, listing))[0]:
                    deletions = [command for n in names for command in (("ASKING",), ("DEL", n))]
                    await self._admin.change(node.endpoint, deletions)
                    dropped += len(names)
        finally:
            if dropped:
                message = f"Dropped {dropped} keys that a broken move left on {node.name}"
                self._host.losses.record(Cause.DISCARDED, message, dropped)

    async def _move(self, source: Node, target: Node, slots: Sequence[int]) -> None:
        key_bytes = await self._mean_key_bytes(source)
        await self._mark(target, slots, "IMPORTING", source)
        await self._mark(source, slots, "MIGRATING", target)
        await self._move_keys(source, target, slots, key_bytes)
        await self._mark(target, slots, "NODE", target)
        handover = [("CLUSTER", "SETSLOT", slot, "NODE", target.id) for slot in slots]
        await self._set_slots(source, handover, LANES if self._survey.replicas_of(source) else 1)

    async def _move_keys(
        self, source: Node, target: Node, slots: Sequence[int], key_bytes: float
    ) -> None:
        step_keys = max(1, min(STEP_KEYS, int(STEP_BYTES / key_bytes)))
        migrate = self._migrate_command(source, target)
        # No key can be made in a migrating slot, so these counts only fall.
        while left := await self._keys_left(source, slots):
            slots = list(left)
            for step in _steps(left, step_keys):
                await self._host.make_room(target, key_bytes * sum(step.values()))
                started_s, requests = time.monotonic(), self._host.requests()
                listings = [("CLUSTER", "GETKEYSINSLOT", *each) for each in step.items()]
                pages = await self._admin.ask(source.endpoint, listings)
                # One for each slot, since a command cannot span them.
                moves = [(*migrate, *names) for names in pages if names]
                await self._admin.change(source.endpoint, moves)
                if self._host.requests() != requests:
                    # While clients are active, moves take at most half of the time.
                    await asyncio.sleep(min(time.monotonic() - started_s, LONGEST_REST_S))

    def _migrate_command(self, source: Node, target: Node) -> Command:
        seen = self._survey.members[source.id].topology.node(target.id) or target
        login = target.endpoint
        auth = ("AUTH2", login.username) if login.username else ("AUTH",)
        # REPLACE, since after an IOERR a key can be on both, and clients are served the source's.
        return (
            *("MIGRATE", seen.endpoint.host, seen.endpoint.port, "", 0, MIGRATE_TIMEOUT_MS),
            *("REPLACE", *((*auth, login.password) if login.password else ()), "KEYS"),
        )

    async def _keys_left(self, source: Node, slots: Sequence[int]) -> dict[int, int]:
        counts = await self._count(source, slots)
        # A node that has just been demoted may be empty though its shard is not.
        if (await self._admin.ask(source.endpoint, [("ROLE",)]))[0][0] != b"master":
            raise BackendError(f"{source.name} became a replica while its slots were moving")
        return {slot: count for slot, count in zip(slots, counts, strict=True) if count}

    async def _mean_key_bytes(self, node: Node) -> float:
        questions = [("INFO", "memory"), ("INFO", "keyspace"), ("DBSIZE",)]
        memory, keyspace, keys = await self._admin.ask(node.endpoint, questions)
        if any(name.startswith("db") and name != "db0" for name in parse_info(keyspace)):
            raise UserError(f"{node.name} has keys outside database 0, which a move would lose")
        data_bytes = int(parse_info(memory)["used_memory"]) - SERVER_OVERHEAD_BYTES
        return max(1.0, data_bytes / max(1, int(keys)))

    async def _count(self, node: Node, slots: Sequence[int]) -> list[int]:
        questions = [("CLUSTER", "COUNTKEYSINSLOT", slot) for slot in slots]
        return await self._admin.ask(node.endpoint, questions)

    async def _mark(self, node: Node, slots: Sequence[int], state: str, other: Node) -> None:
        commands = [("CLUSTER", "SETSLOT", slot, state, other.id) for slot in slots]
        lanes = LANES if self._survey.replicas_of(node) else 1
        await self._in_lanes(node, commands, lanes)

    async def _set_slots(self, node: Node, commands: Sequence[Command], lanes: int = 1) -> None:
        try:
            await self._in_lanes(node, commands, lanes)
        except Refused as error:
            # A primary that has lost its last slot may already be a replica, with nothing to set.
            if "SETSLOT only with" not in str(error):
                raise

    async def _in_lanes(self, node: Node, commands: Sequence[Command], lanes: int) -> None:
        shares = [commands[lane::lanes] for lane in range(min(lanes, len(commands)))]
        calls = [self._admin.change(node.endpoint, share) for share in shares]
        for outcome in await asyncio.gather(*calls, return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome


def _steps(counts: dict[int, int], step_keys: int) -> list[dict[int, int]]:
    """Split up to a batch of keys into steps, each of so many keys from so many slots."""
    steps: list[dict[int, int]] = []
    room = 0
    for slot, count in counts.items():
        count = min(count, BATCH_KEYS)
        while count:
            if not room:
                steps.append({})
                room = step_keys
            steps[-1][slot] = taken = min(count, room)
            count -= taken
            room -= taken
    return steps
