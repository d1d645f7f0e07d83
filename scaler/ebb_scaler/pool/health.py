"""Notices instances that have restarted or died."""

import asyncio
import contextlib
import time

from ebb_scaler.backend.interface import Shard
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.context import Context
from ebb_scaler.eviction.inventory import Inventory
from ebb_scaler.losses import Cause
from ebb_scaler.pool.base import BasePool

CHECK_S = 0.5


class HealthCheck:
    def __init__(self, context: Context, pool: BasePool, inventory: Inventory) -> None:
        self._context = context
        self._path = context.path
        self._pool = pool
        self._inventory = inventory
        self._down_since_s: dict[Shard, float] = {}
        self._checks: dict[Shard, asyncio.Task[None]] = {}

    async def run(self) -> None:
        try:
            while True:
                for table in (self._down_since_s, self._checks):
                    for shard in table.keys() - self._path.shards.values():
                        del table[shard]
                for shard in self._path.shards.values():
                    # Each apart, so that a frozen instance delays no other.
                    if shard not in self._checks or self._checks[shard].done():
                        self._checks[shard] = asyncio.create_task(self._check(shard))
                await asyncio.sleep(CHECK_S)
        finally:
            for task in self._checks.values():
                task.cancel()

    async def _check(self, shard: Shard) -> None:
        provisioner = self._pool.provisioned.provisioner
        with contextlib.suppress(BackendError):
            name = shard.instance.name
            run_id = await shard.identify()
            await self._pool.verify(shard)
            if name != shard.instance.name:
                return
            if self._inventory.has_restarted(shard, run_id):
                message = f"Instance {name} has restarted. Keys that it had not saved are lost"
                self._context.losses.record(Cause.INSTANCE_LOST, message)
                self._inventory.forget(shard)
                self._inventory.adopt(shard, self._pool)
                await self._path.prepare(shard.instance.shard)
        if shard.up:
            self._down_since_s.pop(shard, None)
            return
        # The wall clock, since this is about real processes even in a replay.
        down_s = time.monotonic() - self._down_since_s.setdefault(shard, time.monotonic())
        if down_s >= self._context.setup.pool.replace_after or provisioner.is_gone(shard.instance):
            self._pool.repair(shard.instance.shard)
