"""Give each key the TTL that would have cost it least in the first half of the trace.

Section 7.2 of Kumar, Lipcon, Purohit and Sarlos, "Linear Elastic Caching via Ski Rental". Other
keys get their break-even time. They measure only the second half. We play the first too, at
break-even, so that no TTL is scored on the gaps that it was fitted to.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from ebb_policy.batch import AccessBatch
from ebb_replay.bounds.gaps import Rows, all_rows
from ebb_replay.chunk import Chunk
from ebb_replay.learning.halves import before, middle
from ebb_replay.learning.keyed_ttls import KeyedTtls
from ebb_replay.simulation.fixed import make_cache
from ebb_replay.simulation.run import Result, Run, Setup

MAX_TRAINING_ROWS = 10_000_000
_BYTES_PER_KEY = 12  # a hash and a TTL
_NO_LIMIT_BYTES = 2**62
# A key leaves at its deadline, so a TTL must be a little longer than the gap it is to cover.
_MARGIN_S = 1e-3


def best_ttls(
    rows: Rows, until_s: float, per_byte_second: float
) -> tuple[NDArray[np.uint64], NDArray[np.float64]]:
    """Each key's hash and TTL. Cost rises between gap lengths, so the best is one, or zero."""
    gap_s, stakes = until_s - rows["at_s"], np.zeros(len(rows))
    ends = rows[rows["previous"] >= 0]
    gap_s[ends["previous"]] = ends["at_s"] - rows["at_s"][ends["previous"]]
    stakes[ends["previous"]] = ends["miss_cost"]
    order = np.lexsort((gap_s, rows["key_hash"]))
    gap_s, stakes, rents = gap_s[order], stakes[order], rows["size_bytes"][order] * per_byte_second
    hashes, firsts, keys = np.unique(rows["key_hash"][order], True, True)

    def within_key(values: NDArray[np.float64]) -> NDArray[np.float64]:
        sums = np.cumsum(values)
        result: NDArray[np.float64] = sums - (sums - values)[firsts][keys]
        return result

    longer_rents = np.bincount(keys, rents)[keys] - within_key(rents)
    gains = within_key(stakes - rents * gap_s) - longer_rents * gap_s
    best = np.lexsort((-gains, keys))[firsts]
    return hashes, np.where(gains[best] > 0, gap_s[best] + _MARGIN_S, 0.0)


class PerKeyRun(Run):
    """Pays for the bytes that it holds and for its table of TTLs, under either billing."""

    def __init__(
        self, trace: Iterable[Chunk], setup: Setup, capacity_bytes: int | None, eviction: str | None
    ) -> None:
        self._per_byte_second = setup.prices.per_byte_second
        self._from_s, half = middle(trace)
        self._note = f"per-key was trained on {half}, which it played at break-even."
        self._eviction, self._capacity_bytes = eviction, capacity_bytes if eviction else None
        limit_bytes = _NO_LIMIT_BYTES if self._capacity_bytes is None else self._capacity_bytes
        self._store = make_cache(eviction or "lru", setup, limit_bytes)
        self._store.resize_on_hit = True  # as under the other TTL policies
        self._ttls = KeyedTtls(self._store, self._from_s, setup.policy.min_ttl, *setup.pricing())
        self._table_bytes = 0
        if any(map(len, before(trace, self._from_s))):
            rows = all_rows(before(trace, self._from_s), setup, "per-key", MAX_TRAINING_ROWS)
            hashes, ttls_s = best_ttls(rows, self._from_s, self._per_byte_second)
            self._ttls.assign(hashes, ttls_s)
            self._table_bytes = len(hashes) * _BYTES_PER_KEY

    def consume(self, batch: AccessBatch) -> None:
        self._ttls.consume(batch)

    def result(self, start_s: float, now_s: float) -> Result:
        store = self._store
        store.advance(now_s)
        ghost_cost = self._table_bytes * max(now_s - self._from_s, 0) * self._per_byte_second
        return Result(
            policy="per-key",
            requests=store.hits + store.misses,
            misses=store.misses,
            miss_cost=store.miss_cost,
            memory_cost=store.byte_seconds * self._per_byte_second + ghost_cost,
            ghost_cost=ghost_cost,
            elapsed_s=now_s - start_s,
            mean_bytes=store.byte_seconds / (now_s - start_s) if now_s > start_s else 0.0,
            capacity_bytes=self._capacity_bytes,
            eviction=self._eviction,
            write_hits=store.write_hits,
            write_cost=store.write_cost,
            note=self._note,
        )

    def gauges(self) -> tuple[float | None, int | None, float | None]:
        return self._store.stored_bytes, None, None
