"""Keeps the policy's picture of each instance true: at start-up, after a restart, over time."""

import asyncio
import contextlib
import logging
import time

from ebb_policy.slots import key_slot
from ebb_policy.virtual_cache import VirtualCache
from ebb_scaler.backend.interface import DataPath, Shard
from ebb_scaler.backend.keys import KEY_OVERHEAD_BYTES
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.clock import Clock
from ebb_scaler.eviction.adoption import adopt_keys
from ebb_scaler.pool.base import BasePool
from ebb_scaler.pool.standalone.owner_check import claim

log = logging.getLogger(__name__)

CHECK_S = 0.5
AUDITED_KEYS = 128


class HealthCheck:
    def __init__(
        self,
        pool: BasePool,
        path: DataPath,
        cache: VirtualCache,
        clock: Clock,
        replace_after_s: float,
        adopts: bool,
    ) -> None:
        self.replace_after_s = replace_after_s
        self._adopts = adopts
        self._pool = pool
        self._path = path
        self._cache = cache
        self._clock = clock
        self._run_ids: dict[Shard, tuple[str, str]] = {}
        self._adopt_again = False
        self._down_since_s: dict[Shard, float] = {}
        self._checks: dict[Shard, asyncio.Task[None]] = {}
        self._adoptions: dict[Shard, asyncio.Task[None]] = {}
        pool.provisioned.on_emptied = self._forget_keys

    def _forget_keys(self, shard: int) -> None:
        self._run_ids.pop(self._path.shards[shard], None)
        self._path.flush_accesses()
        self._cache.forget_shard(shard)

    def adopt(self, shard: Shard) -> None:
        if not self._adopts:
            return
        if shard in self._adoptions:
            self._adoptions[shard].cancel()
        self._adoptions[shard] = asyncio.create_task(self._adopt(shard))

    async def _adopt(self, shard: Shard) -> None:
        resizes, resizing = self._pool.resizes, self._pool.resizing
        await adopt_keys(shard, self._path, self._cache, self._clock, resizing)
        # A key that moves can slip between the scans of two instances.
        self._adopt_again |= resizing or self._pool.resizing or resizes != self._pool.resizes

    async def run(self) -> None:
        auditing: asyncio.Task[None] | None = None
        try:
            while True:
                self._forget_departed()
                if self._adopt_again and not self._pool.resizing:
                    self._adopt_again = False
                    for shard in self._path.shards.values():
                        self.adopt(shard)
                for shard in self._path.shards.values():
                    # Each apart, so that a frozen instance delays no other.
                    if shard not in self._checks or self._checks[shard].done():
                        self._checks[shard] = asyncio.create_task(self._check(shard))
                if auditing is None or auditing.done():
                    auditing = asyncio.create_task(self._audit())
                await asyncio.sleep(CHECK_S)
        finally:
            if auditing is not None:
                auditing.cancel()
            for task in (*self._checks.values(), *self._adoptions.values()):
                task.cancel()

    def _forget_departed(self) -> None:
        present = set(self._path.shards.values())
        for table in (self._run_ids, self._down_since_s, self._checks, self._adoptions):
            for shard in table.keys() - present:
                del table[shard]

    async def _audit(self) -> None:
        """Measure some pinned keys. Requests do not tell their size, or that a list has emptied."""
        if self._pool.resizing:
            return
        by_shard: dict[int, dict[int, list[bytes]]] = {}
        for db, name in self._cache.doubtful(AUDITED_KEYS):
            shard = self._path.owners[key_slot(name)]
            by_shard.setdefault(shard, {}).setdefault(db, []).append(name)
        for number, names_by_db in by_shard.items():
            if (owner := self._path.shards.get(number)) is not None and owner.up:
                await self._measure(owner, names_by_db)

    async def _measure(self, shard: Shard, names_by_db: dict[int, list[bytes]]) -> None:
        # Paused, or a key found absent could be written again before the policy is told.
        async with shard.paused():
            for db, names in names_by_db.items():
                usages = await shard.call_many([(b"MEMORY", b"USAGE", name) for name in names], db)
                if self._pool.resizing:
                    return
                self._path.flush_accesses()
                for name, usage in zip(names, usages, strict=True):
                    if usage is None:
                        self._cache.confirm(db, name, None)
                    elif isinstance(usage, int):
                        self._cache.confirm(
                            db, name, max(0, usage - len(name) - KEY_OVERHEAD_BYTES)
                        )

    async def _check(self, shard: Shard) -> None:
        with contextlib.suppress(BackendError):
            name = shard.instance.name
            run_id = await shard.identify()
            provisioner = self._pool.provisioned.provisioner
            if provisioner.owns_instances and provisioner.outlives_proxy:
                await claim(shard)
            if name != shard.instance.name:
                return
            known_name, known_id = self._run_ids.get(shard, (name, run_id))
            self._run_ids[shard] = name, run_id
            # Under another name it is a promoted replica, which has the keys.
            if known_name == name and known_id != run_id:
                log.warning("Instance %s has restarted", shard.instance.name)
                self._forget_keys(shard.instance.shard)
                self.adopt(shard)
                await self._path.prepare(shard.instance.shard)
        if shard.up:
            self._down_since_s.pop(shard, None)
            return
        # The wall clock, since this is about real processes even in a replay.
        down_s = time.monotonic() - self._down_since_s.setdefault(shard, time.monotonic())
        if down_s >= self.replace_after_s or self._pool.provisioned.provisioner.is_gone(
            shard.instance
        ):
            self._pool.repair(shard.instance.shard)
