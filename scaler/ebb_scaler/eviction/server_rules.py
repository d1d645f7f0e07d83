"""What ebbcache may delete from a server. A user's server says so by its `maxmemory-policy`."""

import logging
import math
from dataclasses import dataclass
from typing import Literal

from ebb_policy.units import format_bytes
from ebb_scaler.backend.interface import Shard
from ebb_scaler.backend.replies import BackendError, parse_info
from ebb_scaler.context import Context
from ebb_scaler.eviction.memory_meter import Reading
from ebb_scaler.losses import Cause

log = logging.getLogger(__name__)

NO_EVICTION = "noeviction"


@dataclass(frozen=True)
class Rules:
    capacity_bytes: float
    """Cache entries are kept within this."""
    max_bytes: float
    """Nothing else gives way below this."""
    evicts: bool
    """Cache entries may be evicted."""
    only_expiring: bool
    """Only those that have a TTL."""
    is_users: bool
    last_resort: Literal["any", "expiring", "none"]
    """Which other keys may go when the pool is full."""
    server_refuses: bool


class ServerRules:
    def __init__(self, context: Context, ours: bool, limit_bytes: float) -> None:
        """`ours` if ebbcache starts the servers. Each holds `limit_bytes` or its `maxmemory`."""
        self.limit_bytes = limit_bytes
        self._context = context
        self._ours = ours
        self._last: dict[Shard, Reading] = {}

    def of(self, reading: Reading) -> Rules:
        pool, max_bytes = self._context.setup.pool, reading.max_bytes or math.inf
        refuses, allowed = reading.policy == NO_EVICTION, pool.may_evict or pool.reshard
        is_store = refuses and bool(reading.max_bytes) and not self._ours
        last_resort: Literal["any", "expiring", "none"] = "none"
        if self._ours or reading.policy.startswith("allkeys"):
            last_resort = "any"
        elif reading.policy.startswith("volatile"):
            last_resort = "expiring"
        return Rules(
            capacity_bytes=min(self.limit_bytes, max_bytes),
            max_bytes=max_bytes,
            evicts=not self._context.observing and (not is_store or allowed),
            only_expiring=last_resort == "expiring" and not allowed,
            is_users=not self._ours,
            last_resort=last_resort,
            server_refuses=refuses,
        )

    async def review(self, shard: Shard, reading: Reading) -> None:
        """Act on what has changed since the last reading."""
        self._last = {
            s: r for s, r in self._last.items() if s in self._context.path.shards.values()
        }
        last, self._last[shard] = self._last.get(shard), reading
        name = shard.instance.name
        if last is None:
            await _warn_of_persistence(shard)
        keeps = any(each.keep for each in self._context.setup.classes)
        evicted = max(0, reading.evicted_keys - last.evicted_keys) if last else 0
        if self._context.observing and not keeps:
            # While we only watch, that is how cache entries go too, so it raises no alert.
            self._context.losses.unsorted_evictions += evicted
        elif evicted:
            self._context.losses.record(
                Cause.SERVER_EVICTED,
                f"{name} evicted keys by its own policy, {reading.policy}, which spares no kind",
                evicted,
            )
        if last and (last.policy, last.max_bytes) == (reading.policy, reading.max_bytes):
            return
        if self._context.observing:
            if keeps and _evicts_itself(reading):
                log.warning("%s evicts by %s, keep classes too, in this mode", name, reading.policy)
        elif self._ours:
            await self._configure(shard, reading)
        else:
            self._explain(name, reading)

    async def _configure(self, shard: Shard, reading: Reading) -> None:
        # It takes 24 kB for each kind of command, out of memory that is paid for.
        await shard.call_many([(b"CONFIG", b"SET", b"latency-tracking", b"no")])
        try:
            if _evicts_itself(reading):
                await shard.call(b"CONFIG", b"SET", b"maxmemory-policy", NO_EVICTION.encode())
        except BackendError:
            log.warning(
                "%s has maxmemory-policy %s and refuses to change it. Give it noeviction, or it "
                "may evict queues, locks and keep classes",
                *(shard.instance.name, reading.policy),
            )

    def _explain(self, name: str, reading: Reading) -> None:
        rules = self.of(reading)
        if rules.evicts and self.limit_bytes < min(reading.used_bytes, rules.max_bytes):
            log.warning(
                "%s holds %s. Its cache entries are evicted down to pool.instance_memory, %s",
                *(name, format_bytes(reading.used_bytes), format_bytes(self.limit_bytes)),
            )
        if not rules.evicts:
            log.warning(
                "%s has maxmemory-policy noeviction, so it may not be a cache. ebbcache deletes "
                "nothing from it, and it refuses writes when full. If its plain strings are cache "
                "entries, set pool.may_evict: true",
                name,
            )
        elif rules.only_expiring:
            log.info(
                "%s has maxmemory-policy %s, so only keys with a TTL are evicted: cache entries "
                "first, and any other once it is full. If plain strings without a TTL are cache "
                "entries too, set pool.may_evict: true",
                *(name, reading.policy),
            )
        elif _evicts_itself(reading):
            log.info(
                "%s has maxmemory-policy %s. Once %s are taken and no cache entry is left, %s may "
                "be evicted. To rule that out, give it noeviction and set pool.may_evict: true",
                *(name, reading.policy, format_bytes(reading.max_bytes)),
                "any key with a TTL" if rules.last_resort == "expiring" else "any other key",
            )
        elif self._context.setup.pool.may_evict:
            log.info("By pool.may_evict, plain strings are evicted from %s, and no other key", name)
        elif rules.capacity_bytes < math.inf or self._context.setup.prices.billing == "usage":
            log.warning(
                "%s never evicts by itself (maxmemory %d, maxmemory-policy %s), so it may not be a "
                "cache. As its settings ask, ebbcache evicts its plain strings, and no other key",
                *(name, reading.max_bytes, reading.policy or "unknown"),
            )


def _evicts_itself(reading: Reading) -> bool:
    return bool(reading.max_bytes) and reading.policy not in (NO_EVICTION, "")


async def _warn_of_persistence(shard: Shard) -> None:
    info, save = await shard.call_many([(b"INFO", b"persistence"), (b"CONFIG", b"GET", b"save")])
    appends = isinstance(info, bytes) and parse_info(info).get("aof_enabled") == "1"
    snapshots = isinstance(save, list) and any(save[1:])
    if appends or snapshots:
        log.warning(
            "%s has persistence on (%s). After a crash it comes back without its last writes, "
            "and serves values that had been changed or deleted. If it holds only a cache, give "
            'it save "" and appendonly no',
            *(shard.instance.name, "appendonly" if appends else "save"),
        )
