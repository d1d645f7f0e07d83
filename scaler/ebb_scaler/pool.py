"""Brings the pool to the size that is asked for: starts instances, moves slots, stops instances."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from ebb_policy.errors import UserError
from ebb_scaler.clock import Clock
from ebb_scaler.data_path import BackendError, DataPath
from ebb_scaler.provisioners.base import Instance, Provisioner
from ebb_scaler.slot_plan import assign_slots

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.5
LONGEST_RETRY_S = 60.0


class Pool:
    def __init__(
        self,
        provisioner: Provisioner,
        path: DataPath,
        clock: Clock,
        settle_bill: Callable[[], None],
        on_reassigned: Callable[[], Awaitable[None]],
    ) -> None:
        self.provisioner = provisioner
        self.instances: dict[int, Instance] = {}
        """Every instance that is being paid for, by shard."""
        self.started_at_s: dict[int, float] = {}
        self.target = 0
        self.resizes = 0
        self.failures = 0
        self.last_failure = ""
        self._path = path
        self._clock = clock
        self._settle_bill = settle_bill
        self._on_reassigned = on_reassigned
        self._moving = False
        self._resizing: asyncio.Task[None] | None = None
        self._attempt_over = asyncio.Event()

    @property
    def resizing(self) -> bool:
        return self._resizing is not None and not self._resizing.done()

    async def open(self, min_instances: int) -> list[Instance]:
        """Start to route. Returns the instances that were already running."""
        found = await self.provisioner.open()
        for instance in found:
            self._add(instance)
        self.target = max(len(found), min_instances if self.provisioner.owns_instances else 0)
        await self._start_missing(self.target)
        await self._path.reassign(assign_slots(range(self.target)))
        await self._on_reassigned()
        return found

    def resize(self, count: int) -> None:
        self.target = count
        if count != len(self.instances) and not self.resizing:
            self._attempt_over.clear()
            self._resizing = asyncio.create_task(self._converge())

    async def settled(self) -> None:
        """Wait until the pool has its size, or an attempt to get there has failed."""
        if self.resizing:
            await self._attempt_over.wait()

    async def close(self) -> None:
        if self._resizing is not None:
            self._resizing.cancel()
            await asyncio.wait([self._resizing])
        await self.provisioner.close()

    async def _converge(self) -> None:
        wait_s = FIRST_RETRY_S
        while True:
            try:
                count = self.target
                await self._resize_to(count)
                if count == self.target:
                    break
            except Exception as error:
                self.failures += 1
                self.last_failure = str(error)
                expected = isinstance(error, UserError | BackendError)
                log.error("A resize failed, and will be retried: %s", error, exc_info=not expected)
                self._attempt_over.set()
                await asyncio.sleep(wait_s)
                wait_s = min(2 * wait_s, LONGEST_RETRY_S)
        self.last_failure = ""
        self._attempt_over.set()

    async def _resize_to(self, count: int) -> None:
        # A key can be on its way from one instance only, so an earlier move ends first.
        await self._finish_moves()
        await self._start_missing(count)
        owners = assign_slots(range(count), self._path.owners)
        if owners != self._path.owners:
            await self._path.reassign(owners)
            self._moving = True
            self.resizes += 1
            await self._on_reassigned()
            await self._finish_moves()
        for shard in sorted(self.instances, reverse=True):
            if shard >= count:
                await self._stop(shard)

    async def _finish_moves(self) -> None:
        if self._moving:
            await self._path.finish_moves()
            self._moving = False

    async def _start_missing(self, count: int) -> None:
        async def start(shard: int) -> None:
            if shard not in self.instances:
                self._add(await self.provisioner.start(shard))

        outcomes = await asyncio.gather(*map(start, range(count)), return_exceptions=True)
        for outcome in outcomes:
            if outcome is not None:
                raise outcome
        for shard in range(count):
            if shard not in self._path.shards:
                await self._path.attach(self.instances[shard])

    def _add(self, instance: Instance) -> None:
        self._settle_bill()
        self.instances[instance.shard] = instance
        self.started_at_s[instance.shard] = self._clock.now_s()

    async def _stop(self, shard: int) -> None:
        if shard in self._path.shards:
            self._path.detach(shard)
        await self.provisioner.stop(self.instances[shard])
        self._settle_bill()
        del self.instances[shard], self.started_at_s[shard]
