"""What every kind of pool has: a shape that is asked for, and attempts until it is reached."""

import asyncio
import contextlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence

from ebb_policy.errors import UserError
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.pool.instances import Instances

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.25
LONGEST_RETRY_S = 30.0


class BasePool(ABC):
    def __init__(self, provisioned: Instances) -> None:
        self.provisioned = provisioned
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
    def copies(self) -> float:
        """How many servers each shard has."""
        return 1.0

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
        wait_s = FIRST_RETRY_S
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
                    async with asyncio.timeout(wait_s):
                        await self._asked.wait()
                wait_s = min(2 * wait_s, LONGEST_RETRY_S)
                self._asked.set()
        self.last_failure = ""
        self._attempt_over.set()
