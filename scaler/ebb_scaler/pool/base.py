"""What every kind of pool has: a shape that is asked for, and attempts until it is reached."""

import asyncio
import contextlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ebb_policy.errors import UserError
from ebb_policy.units import format_bytes
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.interface import Shard, UnsafeScript
from ebb_scaler.backend.replies import BackendError, NoRoom
from ebb_scaler.backoff import backoff_s
from ebb_scaler.billing.billing import Billing
from ebb_scaler.context import Context
from ebb_scaler.eviction.inventory.keeper import Inventory
from ebb_scaler.eviction.memory_meter import SlotLoad
from ebb_scaler.eviction.watermarks import LOW_MARK, SERVER_OVERHEAD_BYTES, usable_bytes
from ebb_scaler.pool.instances import Instances
from ebb_scaler.pool.slot_plan import bytes_by_shard, place_slots
from ebb_scaler.provisioners.base import Provisioner
from ebb_scaler.room.for_moves import MoveRoom
from ebb_scaler.settings import PoolSettings

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.25
LONGEST_RETRY_S = 30.0
# An instance that is too full already may gain this much, which is within the error of a reading.
MIN_GAIN_BYTES = 65_536


@dataclass(frozen=True)
class PoolParts:
    """The parts of the scaler that a pool of any kind works with."""

    context: Context
    provisioner: Provisioner
    billing: Billing
    room: MoveRoom
    inventory: Inventory


class BasePool(ABC):
    def __init__(self, parts: PoolParts) -> None:
        self._context = context = parts.context
        self._billing = parts.billing
        self._room = parts.room
        self._inventory = parts.inventory
        self.provisioned = provisioned = Instances(
            parts.provisioner, context.clock, parts.billing, context.setup.pool.provision_timeout
        )
        self.instances: dict[int, Instance] = {}
        """By the data path's shard number."""
        self.target: list[int] = []
        """An entry for each shard that should have slots."""
        self.resizable = provisioned.provisioner.owns_instances
        self.resizes = 0
        self.failures = 0
        self._fallback: list[int] = []
        self.refusals = 0
        self.last_refusal = ""
        """Why the last resize was given up, unless one has succeeded since."""
        self.last_failure = ""
        self._working: asyncio.Task[None] | None = None
        self._asked = asyncio.Event()
        self._attempt_over = asyncio.Event()

    @property
    def resizing(self) -> bool:
        return self._working is not None and not self._working.done()

    @property
    def billed(self) -> int:
        """How many servers are being paid for."""
        return len(self.instances)

    @property
    def first_size(self) -> int:
        """The size that planning starts from."""
        return self._context.setup.pool.min_instances

    @property
    def fixed_at(self) -> str:
        return f"the {len(self.instances)} servers in pool.addresses"

    @property
    def started_at_s(self) -> list[float]:
        """When each shard began to be paid for. The last is the first to leave."""
        return [at_s for _, at_s in sorted(self.provisioned.started_at_s.items())]

    @abstractmethod
    async def open(self, min_instances: int, max_instances: int) -> list[Instance]:
        """Start to route. Returns the instances that may already hold keys."""

    @abstractmethod
    def resize(self, count: int) -> None: ...

    @property
    @abstractmethod
    def places_slots(self) -> bool:
        """Whether we choose which instance has which slot."""

    @abstractmethod
    def rebalance(self) -> None:
        """Place the slots anew by their bytes, on the instances that there are."""

    async def check_fit(self, count: int) -> None:
        """Raise NoRoom if this many instances could not hold what may not be evicted."""
        numbers = sorted(self.instances)[:count]
        if count < len(self.instances):
            await self._place({shard: shard for shard in numbers}, self._context.path.owners)

    async def _place(
        self, shards: Mapping[int, int | None], current: Sequence[int]
    ) -> tuple[list[int], SlotLoad]:
        """A slot map for the keys of `shards`, which maps them to the data path's numbers."""
        load = await self._room.slot_load()
        rules = {number: self._room.rules_of(shard) for number, shard in shards.items()}
        room_bytes = {number: usable_bytes(each.capacity_bytes) for number, each in rules.items()}
        guests = self._beside_home(load, min(room_bytes.values()))
        owners = await asyncio.to_thread(place_slots, room_bytes, current, load, guests)
        before = bytes_by_shard(current, load.pinned)
        for number, size_bytes in bytes_by_shard(owners, load.pinned).items():
            most_bytes = LOW_MARK * rules[number].max_bytes - SERVER_OVERHEAD_BYTES
            if size_bytes > max(most_bytes, before.get(number, 0) + MIN_GAIN_BYTES):
                raise NoRoom(
                    f"{format_bytes(sum(load.pinned))} may not be evicted. In a pool of "
                    f"{len(shards)}, an instance would get {format_bytes(size_bytes)} of that, "
                    f"and has room for {format_bytes(most_bytes)}"
                )
        return owners, load

    @abstractmethod
    def _keep_shape(self) -> None:
        """Make the instances that have slots now the target."""

    @abstractmethod
    async def use(self, servers: Sequence[Instance], settings: PoolSettings) -> None:
        """Take `pool.addresses` anew. Raises UserError, with nothing changed."""

    @abstractmethod
    def repair(self, shard: int) -> None:
        """An instance has been down for too long."""

    @abstractmethod
    async def _attempt(self, target: list[int]) -> None:
        """Go from whatever an earlier attempt left to the target."""

    async def verify(self, shard: Shard) -> None:  # noqa: B027
        """Called twice a second for each instance that answers."""

    def topology_changed(self) -> None:  # noqa: B027
        """See `Listener`."""

    async def keep_whole(self, script: UnsafeScript) -> None:  # noqa: B027
        """See `Listener`."""

    def keep_together(self, slots: Collection[int]) -> None:  # noqa: B027
        """See `Listener`."""

    def reconfigure(self) -> None:  # noqa: B027
        """The settings have been reloaded."""

    def _beside_home(self, load: SlotLoad, room_bytes: float) -> Sequence[int]:
        """The slots that are to be with slot 0."""
        return ()

    def describe(self) -> dict[str, Any]:
        return {
            "resizable": self.resizable,
            "resizing": self.resizing,
            "resizes": self.resizes,
            "replacements": self.provisioned.replacements,
            "resize_failures": self.failures,
            "last_failure": self.last_failure or self.last_refusal,
            "resize_refusals": self.refusals,
        }

    async def settled(self) -> None:
        """Wait until the pool has its shape, or an attempt to get there has failed."""
        if self.resizing:
            await self._attempt_over.wait()

    async def close(self) -> None:
        if self._working is not None:
            self._working.cancel()
            await asyncio.wait([self._working])
        await self.provisioned.provisioner.close()

    def _work(self) -> None:
        self._asked.set()
        self._attempt_over.clear()
        if not self.resizing:
            self._working = asyncio.create_task(self._converge())

    def _refuse(self, error: NoRoom, target: list[int]) -> None:
        self.refusals += 1
        self.last_refusal = self.last_failure = str(error).removeprefix("OOM ")
        log.error("A resize was refused, and the pool stays as it was: %s", self.last_refusal)
        if self.target is target:
            self._keep_shape()
            self._fallback = self.target

    async def _converge(self) -> None:
        waits_s = backoff_s(FIRST_RETRY_S, LONGEST_RETRY_S)
        while self._asked.is_set():
            self._asked.clear()
            resizes, target = self.resizes, self.target
            try:
                await self._attempt(target)
                if self.resizes != resizes and target is not self._fallback:
                    self.last_refusal = ""
            except Exception as error:
                self.failures += 1
                self.last_failure = str(error)
                expected = isinstance(error, UserError | BackendError)
                if isinstance(error, NoRoom):
                    self._refuse(error, target)
                else:
                    log.error(
                        "A resize failed, and will be retried: %s", error, exc_info=not expected
                    )
                self._attempt_over.set()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(next(waits_s)):
                        await self._asked.wait()
                self._asked.set()
        self.last_failure = ""
        self._attempt_over.set()
