"""Deletes keys in deadline order. Most of the saving comes from this order.

Under instance billing memory is prepaid, so keys go only as an instance nears full. Each look at
an instance tells the proxy how many more bytes may be written before the next look, which keeps
the instance's own LRU idle without any polling.
"""

import asyncio
import contextlib
import logging
import math
from collections import Counter
from typing import TYPE_CHECKING, NamedTuple

from ebb_scaler.backend.interface import Shard
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.context import Context
from ebb_scaler.eviction.memory_meter import MemoryMeter, Reading
from ebb_scaler.eviction.watermarks import FULL_MARK, HIGH_MARK, LOW_MARK, SERVER_OVERHEAD_BYTES

if TYPE_CHECKING:
    from ebb_scaler.eviction.lbsc.ranking import Ranking

log = logging.getLogger(__name__)

# An instance serves no client while a batch is deleted.
MAX_BATCH_KEYS = 512
# When nothing may be evicted, this share of an instance can still be written between looks.
LEAST_STEP = 0.005

# Another proxy may just have made the key a lock, a counter or a list, with the news still on its
# way. Those are short or not strings, so such a key goes only if it has been idle for a while.
_DELETE_IF_SAFE = b"""
local idle_s = redis.pcall('OBJECT', 'IDLETIME', KEYS[1])
if type(idle_s) ~= 'number' or idle_s < 2 then
    local length = redis.pcall('STRLEN', KEYS[1])
    if type(length) ~= 'number' or length <= 64 then return 0 end
end
return redis.call('DEL', KEYS[1])
"""


class Room(NamedTuple):
    """The bytes that a proxy may write before it asks again, and before it must wait."""

    warn_bytes: float
    hold_bytes: float
    largest_write_bytes: float


class Evictor:
    def __init__(self, context: Context, meter: MemoryMeter, limit_bytes: float) -> None:
        """An instance holds `limit_bytes` or its own `maxmemory`, whichever is less."""
        self.ranking: Ranking | None = None
        """If set, it names the first keys to go when room is needed."""
        self._context = context
        self._cache = context.cache
        self._path = context.path
        self._meter = meter
        self._limit_bytes = limit_bytes
        self._relief: dict[int, asyncio.Task[None]] = {}
        # The writes that other proxies hold back until there is room, by shard.
        self._asked_bytes: Counter[int] = Counter()

    async def grant(self, shard: Shard, held_bytes: int, writers: int) -> Room:
        """Make room for another proxy's write, and give it a share of what is left."""
        number = shard.instance.shard
        self._asked_bytes[number] += held_bytes
        try:
            if number in self._relief and not self._relief[number].done():
                await asyncio.wait([self._relief[number]])
            await asyncio.wait([self.relieve(number)])
        finally:
            self._asked_bytes[number] -= held_bytes
        if (reading := self._meter.readings.get(number)) is None:
            raise BackendError(f"{shard.instance.name} cannot be read")
        warn, hold = _room(reading.used_bytes + held_bytes, self.capacity_bytes(reading), writers)
        return Room(held_bytes + warn, held_bytes + hold, reading.max_bytes or math.inf)

    def relieve(self, shard: int) -> asyncio.Task[None]:
        """Look at an instance and make room on it, unless that is under way."""
        if shard not in self._relief or self._relief[shard].done():
            self._relief[shard] = asyncio.create_task(self._relieve(self._path.shards[shard]))
        return self._relief[shard]

    async def look(self) -> None:
        """Read every instance's memory and, unless observing, make room where it is needed."""
        if self._context.observing:
            for shard in list(self._path.shards.values()):
                with contextlib.suppress(BackendError):
                    await self._meter.read(shard)
        else:
            await self.relieve_all()
        for gone in self._meter.readings.keys() - self._path.shards.keys():
            del self._meter.readings[gone]

    async def relieve_all(self) -> None:
        await asyncio.wait([self.relieve(shard) for shard in self._path.shards])

    async def idle(self) -> None:
        if busy := [task for task in self._relief.values() if not task.done()]:
            await asyncio.wait(busy)

    async def evict_overdue(self) -> None:
        for shard in list(self._path.shards.values()):
            try:
                while shard.up and await self.evict(shard, math.inf, overdue_only=True):
                    pass
            except BackendError as error:
                log.warning("Could not evict from %s: %s", shard.instance.name, error)

    def close(self) -> None:
        for task in self._relief.values():
            task.cancel()

    def capacity_bytes(self, reading: Reading) -> float:
        return min(self._limit_bytes, reading.max_bytes or math.inf)

    async def _relieve(self, shard: Shard) -> None:
        try:
            await self._make_room(shard)
        except Exception as error:
            if not isinstance(error, BackendError):
                log.exception("Eviction failed on %s", shard.instance.name)
            # Writes must not wait for an evictor that is not coming. The next tick tries again.
            shard.set_write_marks(math.inf, math.inf)

    async def _make_room(self, shard: Shard) -> None:
        mark = HIGH_MARK - LEAST_STEP
        while True:
            written_bytes = shard.written_bytes
            reading = await self._meter.read(shard)
            capacity_bytes = self.capacity_bytes(reading)
            shard.largest_write_bytes = reading.max_bytes or math.inf
            # Emptying the instance would not help a write that cannot fit.
            held_bytes = shard.held_bytes + self._asked_bytes[shard.instance.shard]
            fits = held_bytes < LOW_MARK * capacity_bytes - SERVER_OVERHEAD_BYTES
            used_bytes = reading.used_bytes + fits * held_bytes
            used_bytes += shard.written_bytes - written_bytes
            if used_bytes > mark * capacity_bytes:
                mark = LOW_MARK
                if not shard.held_bytes:
                    self._set_marks(shard, used_bytes, capacity_bytes)
                excess_bytes = used_bytes - LOW_MARK * capacity_bytes
                if await self.evict(shard, excess_bytes / self._meter.size_factor):
                    continue
            self._set_marks(shard, used_bytes, capacity_bytes)
            if not shard.held_bytes:
                return

    def _set_marks(self, shard: Shard, used_bytes: float, capacity_bytes: float) -> None:
        start_bytes = shard.written_bytes + shard.held_bytes
        warn_bytes, hold_bytes = _room(used_bytes, capacity_bytes)
        shard.set_write_marks(start_bytes + warn_bytes, start_bytes + hold_bytes)

    async def evict(self, shard: Shard, want_bytes: float, overdue_only: bool = False) -> int:
        """One batch. Returns the number of keys."""
        # The pause lets the policy hear of every request before it chooses, and keeps a new lock
        # from being written between the choice and the deletion.
        async with shard.paused():
            if not self._context.may_act:
                return 0
            self._path.flush_accesses()
            number, keys = shard.instance.shard, []
            if self.ranking and not overdue_only:
                keys = self.ranking.victims(number, want_bytes, MAX_BATCH_KEYS)
            keys = keys or self._cache.victims(number, want_bytes, MAX_BATCH_KEYS, overdue_only)
            if self.ranking:
                self.ranking.forget(keys)
            if self._context.lease is not None:
                await shard.call_many([(b"EVAL", _DELETE_IF_SAFE, b"1", name) for _, name in keys])
            else:
                await self._path.delete(number, keys)
        await asyncio.sleep(0)
        return len(keys)


def _room(used_bytes: float, capacity_bytes: float, writers: int = 1) -> tuple[float, float]:
    """One writer's bytes to the high mark and to the full mark."""
    step_bytes = LEAST_STEP * capacity_bytes
    return (
        max((HIGH_MARK * capacity_bytes - used_bytes) / writers, step_bytes),
        max((FULL_MARK * capacity_bytes - used_bytes) / writers, 2 * step_bytes),
    )
