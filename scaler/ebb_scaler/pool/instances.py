"""The instances that are being paid for. Every call to the provisioner is made here."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.interface import DataPath
from ebb_scaler.clock import Clock
from ebb_scaler.provisioners.base import Provisioner, ProvisionError

log = logging.getLogger(__name__)

T = TypeVar("T")


class Instances:
    def __init__(
        self,
        provisioner: Provisioner,
        path: DataPath,
        clock: Clock,
        settle_bill: Callable[[], None],
        timeout_s: float | None = None,
    ) -> None:
        self.provisioner = provisioner
        self.by_shard: dict[int, Instance] = {}
        self.started_at_s: dict[int, float] = {}
        self.replacements = 0
        self.on_emptied: Callable[[int], None] = lambda shard: None
        self._path = path
        self._clock = clock
        self._settle_bill = settle_bill
        self._timeout_s = timeout_s or provisioner.timeout_s
        # Shards whose start failed, and may yet have left something running.
        self._failed: set[int] = set()

    async def find(self) -> list[Instance]:
        return await self._in_time("finding the instances", self.provisioner.open())

    def add(self, instance: Instance) -> None:
        self._settle_bill()
        self.by_shard[instance.shard] = instance
        started_at_s = self._clock.now_s() - self.provisioner.age_s(instance)
        self.started_at_s.setdefault(instance.shard, started_at_s)

    async def launch(self, shards: Sequence[int]) -> None:
        """Have each of these running."""
        missing = [shard for shard in shards if shard not in self.by_shard]
        for outcome in await asyncio.gather(*map(self._start, missing), return_exceptions=True):
            if outcome is not None:
                raise outcome

    async def start(self, shards: Sequence[int]) -> None:
        """Have each of these running and connected."""
        await self.launch(shards)
        for shard in shards:
            connected = self._path.shards.get(shard)
            if (
                connected is None
                or connected.instance != self.by_shard[shard]
                or connected.is_cut_off
            ):
                await self._path.attach(self.by_shard[shard])

    async def stop(self, shard: int) -> None:
        if shard in self._path.shards:
            self._path.detach(shard)
        await self.end(shard)

    async def replace(self, shard: int) -> None:
        """The old one ends first, so that it can never answer again."""
        if shard in self.by_shard:
            log.warning("Replacing %s. Its keys are lost", self.by_shard[shard].name)
            self._path.shards[shard].cut_off("it is being replaced")
            await self.end(shard)
            self.on_emptied(shard)
        await self.start([shard])
        self.replacements += 1

    async def reshard(self, count: int) -> None:
        await self._in_time(f"resharding to {count}", self.provisioner.reshard(count))

    async def discard_failed(self) -> None:
        for shard in sorted(self._failed):
            await self._in_time(f"cleaning up instance {shard}", self.provisioner.discard(shard))
            self._failed.discard(shard)

    async def _start(self, shard: int) -> None:
        self._failed.add(shard)
        self.add(await self._in_time(f"starting instance {shard}", self.provisioner.start(shard)))
        self._failed.discard(shard)

    async def end(self, shard: int) -> None:
        """Stop an instance, and leave the data path as it is."""
        instance = self.by_shard[shard]
        await self._in_time(f"stopping {instance.name}", self.provisioner.stop(instance))
        self._settle_bill()
        del self.by_shard[shard], self.started_at_s[shard]

    async def _in_time(self, what: str, call: Awaitable[T]) -> T:
        try:
            async with asyncio.timeout(self._timeout_s):
                return await call
        except TimeoutError:
            raise ProvisionError(
                f"{what} took over {self._timeout_s:g} s (pool.provision_timeout)"
            ) from None
