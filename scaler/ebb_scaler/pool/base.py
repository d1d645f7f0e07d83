"""What every kind of pool has: a shape that is asked for, and attempts until it is reached."""

import asyncio
import contextlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ebb_policy.errors import UserError
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.backoff import backoff_s
from ebb_scaler.billing.billing import Billing
from ebb_scaler.context import Context
from ebb_scaler.eviction.inventory import Inventory
from ebb_scaler.eviction.resize_room import RoomMaker
from ebb_scaler.pool.instances import Instances
from ebb_scaler.provisioners.base import Provisioner

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.25
LONGEST_RETRY_S = 30.0


@dataclass(frozen=True)
class PoolParts:
    """The parts of the scaler that a pool of any kind works with."""

    context: Context
    provisioner: Provisioner
    billing: Billing
    room: RoomMaker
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

    @abstractmethod
    def use(self, servers: Sequence[Instance]) -> None:
        """Take a new `pool.addresses`."""

    @abstractmethod
    def repair(self, shard: int) -> None:
        """An instance has been down for too long."""

    @abstractmethod
    async def _attempt(self, target: list[int]) -> None:
        """Go from whatever an earlier attempt left to the target."""

    def topology_changed(self) -> None:  # noqa: B027
        """See `Listener`."""

    def describe(self) -> dict[str, Any]:
        return {
            "resizing": self.resizing,
            "resizes": self.resizes,
            "replacements": self.provisioned.replacements,
            "resize_failures": self.failures,
            "last_failure": self.last_failure,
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

    async def _converge(self) -> None:
        waits_s = backoff_s(FIRST_RETRY_S, LONGEST_RETRY_S)
        while self._asked.is_set():
            self._asked.clear()
            try:
                await self._attempt(self.target)
            except Exception as error:
                self.failures += 1
                self.last_failure = str(error)
                expected = isinstance(error, UserError | BackendError)
                log.error("A resize failed, and will be retried: %s", error, exc_info=not expected)
                self._attempt_over.set()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(next(waits_s)):
                        await self._asked.wait()
                self._asked.set()
        self.last_failure = ""
        self._attempt_over.set()
