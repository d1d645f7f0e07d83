"""A TTL policy under a capacity. It pays for the bytes that it holds, under either billing."""

from dataclasses import replace

from ebb_policy.batch import AccessBatch
from ebb_replay.simulation.caches.capped_cache import CappedCache
from ebb_replay.simulation.elastic import UsageRun
from ebb_replay.simulation.fixed import make_cache
from ebb_replay.simulation.run import Result, Setup


class CappedRun(UsageRun):
    def __init__(self, policy: str, setup: Setup, capacity_bytes: int, eviction: str) -> None:
        prices = setup.prices.model_copy(update={"billing": "usage"})
        super().__init__(policy, replace(setup, prices=prices))
        self._eviction = eviction
        self._store = make_cache(eviction, setup, capacity_bytes)
        self._store.resize_on_hit = True  # the deadline was chosen for the request's size
        self._capped = CappedCache(self._cache, self._store)

    def consume(self, batch: AccessBatch) -> None:
        self._capped.consume(batch)

    def result(self, start_s: float, now_s: float) -> Result:
        unlimited, store = super().result(start_s, now_s), self._store
        store.advance(now_s)
        rent = store.byte_seconds * self._setup.prices.per_byte_second
        return replace(
            unlimited,
            misses=store.misses,
            miss_cost=store.miss_cost,
            write_hits=store.write_hits,
            write_cost=store.write_cost,
            memory_cost=rent + unlimited.ghost_cost,
            mean_bytes=store.byte_seconds / (now_s - start_s) if now_s > start_s else 0.0,
            capacity_bytes=store.capacity_bytes,
            eviction=self._eviction,
        )

    def gauges(self) -> tuple[float | None, int | None, float | None]:
        return self._store.stored_bytes, None, self._cache.mean_ttl_s
