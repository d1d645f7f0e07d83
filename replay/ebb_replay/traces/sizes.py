"""Give a size to reads that lack one: misses, and all reads where no replies were logged."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ebb_policy.batch import Op
from ebb_replay.chunk import Chunk
from ebb_replay.traces.rows import unknown

LOOKAHEAD_ROWS = 2**18
REMEMBERED_KEYS = 2**19
FILL_WITHIN_S = 60.0

_READ, _MISS, _WRITE, _DELETE = map(int, (Op.READ, Op.MISS, Op.WRITE, Op.DELETE))


@dataclass(eq=False)
class _Held:
    chunk: Chunk
    """Its sizes and TTLs are filled in as they become known."""
    keys: list[bytes]
    kept: NDArray[np.bool_]
    waiting_rows: list[int]


class SizeFinder:
    """A read takes its key's last known size, or else the next.

    A row of Op.MISS, which only a recording has, becomes one read together with its fill: had the
    key been cached, the application would not have written it.
    """

    def __init__(self, notes: Counter[str]) -> None:
        self._notes = notes
        self._recent: dict[bytes, int] = {}
        self._older: dict[bytes, int] = {}
        self._waiting: dict[bytes, deque[tuple[_Held, int]]] = {}

    def complete(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        held: deque[_Held] = deque()
        held_rows = 0
        for chunk in chunks:
            held.append(self._scan(chunk))
            held_rows += len(chunk)
            while held_rows - len(held[0].keys) >= LOOKAHEAD_ROWS:
                held_rows -= len(held[0].keys)
                yield self._release(held.popleft())
        yield from map(self._release, held)

    def _scan(self, chunk: Chunk) -> _Held:
        if len(self._recent) >= REMEMBERED_KEYS:
            self._older, self._recent = self._recent, {}
        recent, older, waiting = self._recent, self._older, self._waiting
        sizes = chunk.size_bytes.copy()
        ttl_s = None if chunk.ttl_s is None else chunk.ttl_s.copy()
        chunk = replace(chunk, size_bytes=sizes, ttl_s=ttl_s)
        held = _Held(chunk, chunk.keys.to_pylist(), np.ones(len(chunk), bool), [])
        columns = zip(held.keys, sizes.tolist(), chunk.op_column().tolist(), strict=True)
        for row, (key, size_bytes, op) in enumerate(columns):
            if op == _DELETE:
                waiting.pop(key, None)
            elif size_bytes >= 0:
                recent[key] = size_bytes
                if key in waiting:
                    self._answer(waiting.pop(key), held, row, op)
            else:
                known = recent.get(key, older.get(key))
                if known is not None:
                    sizes[row] = recent[key] = known
                if known is None or op == _MISS:
                    waiting.setdefault(key, deque()).append((held, row))
                    held.waiting_rows.append(row)
        return held

    def _answer(self, reads: Iterable[tuple[_Held, int]], by: _Held, row: int, op: int) -> None:
        for held, read in reads:
            chunk = held.chunk
            missed = chunk.ops is not None and chunk.ops[read] == _MISS
            soon = by.chunk.at_s[row] - chunk.at_s[read] <= FILL_WITHIN_S
            if missed and soon and op == _WRITE:
                chunk.ttl_column()[read] = by.chunk.ttl_column()[row]
                by.kept[row] = False
            elif chunk.size_bytes[read] >= 0:
                continue
            chunk.size_bytes[read] = by.chunk.size_bytes[row]

    def _release(self, held: _Held) -> Chunk:
        for row in held.waiting_rows:
            reads = self._waiting.get(key := held.keys[row])
            if reads and reads[0][0] is held:
                reads.popleft()
                if not reads:
                    del self._waiting[key]
        chunk = held.chunk
        untold = chunk.size_bytes < 0
        chunk.size_bytes[untold] = unknown(chunk.size_bytes[untold])
        self._notes["reads of objects whose size no nearby row tells"] += int(untold.sum())
        self._notes["fills joined to their misses"] += int((~held.kept).sum())
        if chunk.ops is not None:
            chunk = replace(chunk, ops=np.where(chunk.ops == _MISS, np.uint8(_READ), chunk.ops))
        return chunk if held.kept.all() else chunk.take(np.flatnonzero(held.kept))
