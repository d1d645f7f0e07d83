"""What a trace holds, in one pass.

Figures about keys are exact up to MAX_KEYS. Beyond, they come from a sample of keys chosen by hash,
halved whenever it is full (Gibbons, "Distinct Sampling for Highly-Accurate Answers to Distinct
Values Queries and Event Reports").
"""

from collections.abc import Iterable
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np

from ebb_policy.batch import Op
from ebb_replay.chunk import Chunk

MAX_KEYS = 2**19


@dataclass(frozen=True)
class Stats:
    requests: int
    reads: int
    writes: int
    deletes: int
    with_ttl: int
    start_s: float
    span_s: float
    requested_bytes: int
    keys_estimated: bool
    keys: int
    keys_seen_once: int
    object_bytes: int
    """With each key at its largest size, as are the percentiles."""
    size_p50_bytes: int
    size_p90_bytes: int
    size_p99_bytes: int


def key_id(key: bytes) -> int:
    return int.from_bytes(blake2b(key, digest_size=8).digest())


class _KeySample:
    def __init__(self) -> None:
        self.one_in = 1
        self.objects: dict[int, tuple[int, int]] = {}
        """Requests and largest size, by the key's hash."""

    def add(self, chunk: Chunk) -> None:
        distinct = chunk.keys.dictionary_encode()
        indices = distinct.indices.to_numpy()
        largest = np.zeros(len(distinct.dictionary), np.int64)
        np.maximum.at(largest, indices, chunk.size_bytes)
        ids = map(key_id, distinct.dictionary.to_pylist())
        for key, count, size in zip(
            ids, np.bincount(indices).tolist(), largest.tolist(), strict=True
        ):
            if key % self.one_in == 0:
                count_before, size_before = self.objects.get(key, (0, 0))
                self.objects[key] = (count_before + count, max(size_before, size))
        while len(self.objects) > MAX_KEYS:
            self.one_in *= 2
            self.objects = {k: each for k, each in self.objects.items() if k % self.one_in == 0}


def measure(trace: Iterable[Chunk]) -> Stats:
    sample = _KeySample()
    by_op = np.zeros(max(Op) + 1, np.int64)
    with_ttl = requested_bytes = 0
    start_s, end_s = np.inf, 0.0
    for chunk in trace:
        sample.add(chunk)
        by_op += np.bincount(chunk.op_column(), minlength=len(by_op))
        with_ttl += int(np.count_nonzero(chunk.ttl_column()))
        requested_bytes += int(chunk.size_bytes.sum())
        start_s, end_s = min(start_s, float(chunk.at_s[0])), float(chunk.at_s[-1])
    counts, sizes = np.array(list(sample.objects.values())).T
    p50, p90, p99 = np.percentile(sizes, [50, 90, 99], method="inverted_cdf").tolist()
    return Stats(
        requests=int(by_op.sum()),
        reads=int(by_op[Op.READ]),
        writes=int(by_op[Op.WRITE]),
        deletes=int(by_op[Op.DELETE]),
        with_ttl=with_ttl,
        start_s=start_s,
        span_s=end_s - start_s,
        requested_bytes=requested_bytes,
        keys_estimated=sample.one_in > 1,
        keys=len(counts) * sample.one_in,
        keys_seen_once=int((counts == 1).sum()) * sample.one_in,
        object_bytes=int(sizes.sum()) * sample.one_in,
        size_p50_bytes=p50,
        size_p90_bytes=p90,
        size_p99_bytes=p99,
    )
