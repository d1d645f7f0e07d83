"""Makes room ahead of a move, and has the policy follow the slots."""

import asyncio
import contextlib
from collections.abc import Sequence

from ebb_policy.errors import UserError
from ebb_policy.units import format_bytes
from ebb_scaler.backend.interface import Shard
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.context import Context
from ebb_scaler.eviction.evictor import Evictor
from ebb_scaler.eviction.memory_meter import MemoryMeter
from ebb_scaler.eviction.watermarks import LOW_MARK, SERVER_OVERHEAD_BYTES

# ElastiCache asks that the shards that stay have this much free for each byte on those that leave.
SERVICE_FREE_RATIO = 1.5
GHOSTS_PER_STEP = 5_000


class RoomMaker:
    def __init__(self, context: Context, meter: MemoryMeter, evictor: Evictor) -> None:
        self._cache = context.cache
        self._path = context.path
        self._meter = meter
        self._evictor = evictor

    async def follow_slots(self) -> None:
        self._cache.set_owners(self._path.owners)
        while not self._cache.rehome(GHOSTS_PER_STEP):
            await asyncio.sleep(0)

    async def fit_all(self) -> None:
        await self._evictor.relieve_all()
        for shard in set(self._path.owners):
            with contextlib.suppress(BackendError):
                await self._fit(self._path.shards[shard])

    async def _fit(self, shard: Shard) -> None:
        """Evict what will not fit once a resize has brought this instance all its keys."""
        capacity_bytes = self._evictor.capacity_bytes(await self._meter.read(shard))
        room_bytes = (LOW_MARK * capacity_bytes - SERVER_OVERHEAD_BYTES) / self._meter.size_factor
        while True:
            # Pinned sizes are guesses, and may be far too large. Writes make room for those.
            pinned_bytes = self._cache.pinned_bytes / len(set(self._path.owners))
            excess_bytes = self._cache.shard_bytes(shard.instance.shard) - pinned_bytes - room_bytes
            if excess_bytes <= 0 or not await self._evictor.evict(shard, excess_bytes):
                return

    async def budget_bytes(self, shards: Sequence[Shard], count: int, free_ratio: float) -> float:
        """How much the cluster may hold before it shrinks to `count` of these shards."""
        readings = [await self._meter.read(shard) for shard in shards]
        capacity_bytes = min(map(self._evictor.capacity_bytes, readings))
        room_bytes = count * (LOW_MARK * capacity_bytes - SERVER_OVERHEAD_BYTES)
        # The service chooses who leaves, so the fullest are assumed to.
        held = sorted(reading.data_bytes for reading in readings)
        leaving_share = sum(held[count:]) / max(1, sum(held))
        budget_bytes = room_bytes / (1 + (free_ratio - 1) * leaving_share)
        kept_bytes = sum(held) - self._evictable_bytes()
        if kept_bytes > budget_bytes:
            raise UserError(
                f"{format_bytes(kept_bytes)} may not be evicted, and a shrink to {count} shards "
                f"has room for {format_bytes(max(0, budget_bytes))}"
            )
        return budget_bytes

    async def trim(self, shards: Sequence[Shard], budget_bytes: float) -> bool:
        """Each gives up the same share, earliest deadline first. False if too few keys may go."""
        while True:
            held_bytes = sum([(await self._meter.read(shard)).data_bytes for shard in shards])
            if held_bytes <= budget_bytes:
                return True
            share = (held_bytes - budget_bytes) / max(1, self._evictable_bytes())
            evicted = 0
            for shard in shards:
                want_bytes = share * self._cache.shard_bytes(shard.instance.shard)
                evicted += await self._evictor.evict(shard, max(1, want_bytes))
            if not evicted:
                return False

    async def make_room(self, shard: Shard, arriving_bytes: float) -> None:
        await self._evictor.grant(shard, int(arriving_bytes), 1)

    def _evictable_bytes(self) -> float:
        return (self._cache.stored_bytes - self._cache.pinned_bytes) * self._meter.size_factor
