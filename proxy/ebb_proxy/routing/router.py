"""Sends a request to the instance that owns its keys, or splits it among several."""

from collections.abc import Callable

from ebb_proxy.backends.backend import Backend
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import Frame
from ebb_proxy.resp.replies import interleave, is_error
from ebb_proxy.transport.request import Request, Sink, make_request

SLOT_BITS_PER_BLOCK = 6


class Router:
    def __init__(self, sharded: bool) -> None:
        self.backend_by_slot: list[Backend] = []
        # None where a block's slots have several owners. Unlike the full map, it stays in cache.
        self._backend_by_block: list[Backend | None] = []
        # The pool can have several instances, whether or not it has now.
        self.sharded = sharded
        # Set while a class has a read-write policy. True means that it has taken the request over.
        self.take_write: Callable[[Request], bool] | None = None
        # A cluster takes one slot a command, even where one node has them all.
        self.by_slot = False
        # Set by a request that a cluster may put off. Its client clears this, and waits for it.
        self.runs_alone = False

    @property
    def home(self) -> Backend:
        """Where commands without keys go. Slot 0 stays on the first instance."""
        return self.backend_by_slot[0]

    def assign(self, backend_by_slot: list[Backend]) -> None:
        self.backend_by_slot = backend_by_slot
        self._backend_by_block = []
        block_slots = 1 << SLOT_BITS_PER_BLOCK
        for first in range(0, len(backend_by_slot), block_slots):
            owners = set(backend_by_slot[first : first + block_slots])
            self._backend_by_block.append(owners.pop() if len(owners) == 1 else None)

    def _owner(self, slot: int) -> Backend:
        backend = self._backend_by_block[slot >> SLOT_BITS_PER_BLOCK]
        return self.backend_by_slot[slot] if backend is None else backend

    def dispatch(self, request: Request) -> None:
        command = request.command
        assert command is not None
        frame = request.frame
        keys = request.key_indexes = command.key_indexes(frame)
        if self.take_write is not None and request.grows and self.take_write(request):
            return
        if not command.key_index and len(keys) > 1 and self.sharded:
            if command.merge and (frame.count - 1) % command.key_step == 0:
                self._split(request)
                return
            if not command.merge and self.crosses_slots(frame, keys):
                request.sink.on_reply(request, wire.CROSS_SLOT)
                return
            if command.merge and self.by_slot:
                # A node would complain of the slots first.
                request.sink.on_reply(request, wire.wrong_arity(command.name.decode()))
                return
            self.runs_alone = self.by_slot
        self._owner(frame.slot(keys[0]) if keys else 0).submit(request)

    def crosses_slots(self, frame: Frame, keys: list[int]) -> bool:
        slot = frame.slot(keys[0])
        for index in keys:
            if frame.slot(index) != slot:
                return self.sharded
        return False

    def group_keys(self, frame: Frame, key_indexes: list[int]) -> dict[Backend, list[int]]:
        groups: dict[Backend, list[int]] = {}
        for index in key_indexes:
            backend = self._owner(frame.slot(index))
            keys = groups.get(backend)
            if keys is None:
                groups[backend] = [index]
            else:
                keys.append(index)
        return groups

    def group_by_slot(self, frame: Frame, key_indexes: list[int]) -> dict[int, list[int]]:
        groups: dict[int, list[int]] = {}
        for index in key_indexes:
            groups.setdefault(frame.slot(index), []).append(index)
        return groups

    def _split(self, request: Request) -> None:
        keys = request.key_indexes
        if self.by_slot:
            groups = list(self.group_by_slot(request.frame, keys).values())
            self.runs_alone = len(groups) < len(keys)
        else:
            groups = list(self.group_keys(request.frame, keys).values())
        if len(groups) == 1:
            self._owner(request.frame.slot(keys[0])).submit(request)
        else:
            self.split(request, groups)

    def split(self, request: Request, key_groups: list[list[int]]) -> None:
        assert request.command is not None
        gather = Gather(request, key_groups)
        for keys in key_groups:
            frame = request.frame.select(keys, request.command.key_step)
            part = make_request(frame, request.command, request.db, request.protocol, gather)
            part.key_indexes = request.command.key_indexes(frame)
            gather._parts.append(part)
            self._owner(request.frame.slot(keys[0])).submit(part)


class Gather(Sink):
    """Waits for the parts of a split request, and answers it with their merged replies."""

    def __init__(self, whole: Request, key_groups: list[list[int]]) -> None:
        self._whole = whole
        self._key_groups = key_groups
        self._parts: list[Request] = []
        self._missing = len(key_groups)

    def client(self) -> Sink:
        return self._whole.sink.client()

    def on_reply(self, request: Request, reply: bytes) -> None:
        request.reply = reply
        self._missing -= 1
        if not self._missing:
            replies = []
            for part in self._parts:
                assert part.reply is not None
                replies.append(part.reply)
            # The parts point back here; without this only the garbage collector could free them.
            self._parts.clear()
            command = self._whole.command
            assert command is not None
            merged = merge_replies(command.merge, replies, self._key_groups)
            self._whole.sink.on_reply(self._whole, merged)


def merge_replies(how: str, replies: list[bytes], key_groups: list[list[int]]) -> bytes:
    for reply in replies:
        if is_error(reply):
            return reply
    if how == "ok":
        return replies[0]
    if how == "sum":
        return wire.integer(sum([int(reply[1:-2]) for reply in replies]))
    return interleave(replies, key_groups)
