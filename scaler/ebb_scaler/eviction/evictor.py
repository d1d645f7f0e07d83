"""Deletes cache entries in deadline order. Most of the saving comes from this order."""

import asyncio
import logging
import math
from typing import TYPE_CHECKING

from ebb_policy.ghosts.shards import Reach
from ebb_scaler.backend.interface import Shard
from ebb_scaler.backend.keys import Key
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.context import Context
from ebb_scaler.eviction.adoption import MAX_LOCK_BYTES
from ebb_scaler.eviction.memory_meter import MemoryMeter
from ebb_scaler.eviction.server_rules import ServerRules

if TYPE_CHECKING:
    from ebb_scaler.eviction.lbsc.ranking import Ranking

log = logging.getLogger(__name__)

# An instance serves no client while a batch is deleted.
MAX_BATCH_KEYS = 512
_ENTRY_TYPES = (b"string", b"none")

# Another proxy may just have made the key a lock, a counter or a list, with the news still on its
# way. Those are short or not strings, so such a key goes only if it has been idle for a while.
_DELETE_IF_SAFE = b"""
local idle_s = redis.pcall('OBJECT', 'IDLETIME', KEYS[1])
if type(idle_s) ~= 'number' or idle_s < 2 then
    local length = redis.pcall('STRLEN', KEYS[1])
    if type(length) ~= 'number' or (length <= 64 and redis.call('EXISTS', KEYS[1]) == 1) then
        return 'spared'
    end
end
return redis.call('DEL', KEYS[1])
"""


class Evictor:
    def __init__(
        self, context: Context, meter: MemoryMeter, rules: ServerRules, ranking: "Ranking | None"
    ) -> None:
        """With a `ranking`, that names the first keys to go when room is needed."""
        self._context = context
        self._path = context.path
        self._meter = meter
        self._rules = rules
        self._ranking = ranking

    async def evict_overdue(self) -> None:
        for shard in list(self._path.shards.values()):
            try:
                while shard.up and await self.evict(shard, math.inf, Reach.OVERDUE):
                    pass
            except BackendError as error:
                log.warning("Could not evict from %s: %s", shard.instance.name, error)

    async def evict(self, shard: Shard, want_bytes: float, reach: Reach) -> int:
        """One batch, of about `want_bytes` in the backend. Returns the keys dealt with."""
        number, keys = shard.instance.shard, []
        want_bytes /= self._meter.size_factor
        # The pause lets the policy hear of every request before it chooses, and keeps a new lock
        # from being written between the choice and the deletion.
        async with shard.paused():
            if not self._may_evict(number):
                return 0
            self._path.flush_accesses()
            if self._ranking and reach != Reach.OVERDUE:
                keys = self._ranking.victims(number, want_bytes, MAX_BATCH_KEYS)
            keys = keys or self._context.cache.victims(number, want_bytes, MAX_BATCH_KEYS, reach)
            if self._ranking:
                self._ranking.forget(keys)
            pinned = await self._pin_mistakes(number, keys)
            keys = [key for key in keys if key not in pinned]
            if self._context.lease is not None:
                keys = await self._delete_if_safe(shard, keys)
            elif keys:
                await self._path.delete(number, keys)
        await asyncio.sleep(0)
        return len(keys) + len(pinned)

    async def _pin_mistakes(self, number: int, keys: list[Key]) -> set[Key]:
        """A user's server may hold what we never saw written, or promise to keep some keys."""
        cache, mistakes = self._context.cache, set[Key]()
        for holder in {number, *self._path.sources_of(number)}:
            rules = self._rules.of(self._meter.readings[holder])
            if not rules.is_users:
                continue
            questions = (b"TYPE", b"PTTL") if rules.only_expiring else (b"TYPE",)
            for db in {db for db, _ in keys}:
                names = [name for each, name in keys if each == db and not cache.manages_all(name)]
                commands = [(question, name) for name in names for question in questions]
                answers = await self._path.shards[holder].call_many(commands, db)
                for (_, name), answer in zip(commands, answers, strict=True):
                    if answer == -1 or (isinstance(answer, bytes) and answer not in _ENTRY_TYPES):
                        mistakes.add((db, name))
        for db, name in mistakes:
            cache.adopt(name, db, 0, 0, True, self._context.clock.now_s(), self._path.hash_seed)
        return mistakes

    async def _delete_if_safe(self, shard: Shard, keys: list[Key]) -> list[Key]:
        """Returns those that are gone. The policy takes the others back, and tries them later."""
        cache, now_s = self._context.cache, self._context.clock.now_s()
        replies = await shard.call_many(
            [(b"EVAL", _DELETE_IF_SAFE, b"1", name) for _, name in keys]
        )
        self._path.flush_accesses()
        for (db, name), reply in zip(keys, replies, strict=True):
            if reply == b"spared":
                cache.adopt(name, db, MAX_LOCK_BYTES, 0, False, now_s, self._path.hash_seed)
        return [key for key, reply in zip(keys, replies, strict=True) if reply != b"spared"]

    def _may_evict(self, shard: int) -> bool:
        """A key that has yet to arrive is deleted from its source, which must allow that too."""
        readings = [
            self._meter.readings.get(each) for each in {shard, *self._path.sources_of(shard)}
        ]
        return self._context.may_act and all(r and self._rules.of(r).evicts for r in readings)
