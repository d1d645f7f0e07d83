"""Put rows in time order, within a file and across files. Equal times keep their order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from ebb_replay.chunk import Chunk
from ebb_replay.traces.files.source import Source
from ebb_replay.traces.rows import CHUNK_ROWS, Rows


def _sorted(chunks: Sequence[Chunk], chunk_rows: int = CHUNK_ROWS) -> Iterator[Chunk]:
    whole = Chunk(
        np.concatenate([chunk.at_s for chunk in chunks]),
        pa.concat_arrays([chunk.keys for chunk in chunks]),
        np.concatenate([chunk.size_bytes for chunk in chunks]),
        None if chunks[0].ops is None else np.concatenate([c.op_column() for c in chunks]),
        None if chunks[0].ttl_s is None else np.concatenate([c.ttl_column() for c in chunks]),
    )
    order = whole.at_s.argsort(kind="stable")
    for start in range(0, len(order), chunk_rows):
        yield whole.take(order[start : start + chunk_rows])


def in_order(source: Source, place: str, blocks: Iterable[Rows]) -> Iterator[Chunk]:
    """Hold rows back, so that each may come after up to `reorder_rows` rows of later times."""
    window = source.options.reorder_rows
    held: deque[Chunk] = deque()
    held_rows = 0
    is_sorted = True
    released_s = latest_s = 0.0
    for rows in blocks:
        if not len(chunk := rows.chunk):
            continue
        before_s = np.maximum.accumulate(np.concatenate(([latest_s], chunk.at_s)))
        latest_s = before_s[-1]
        if late := int((chunk.at_s < before_s[:-1]).sum()):
            if (too_late := chunk.at_s < released_s).any():
                row = too_late.argmax()
                raise source.error(
                    f"{place} {rows.places[row]}",
                    f"time {chunk.at_s[row]:.16g} comes after more than {window:,} later rows. "
                    "Sort the trace by time, or raise --reorder-rows",
                )
            source.notes["rows put in time order"] += late
            is_sorted = False
        held.append(chunk)
        held_rows += len(chunk)
        if not is_sorted and held_rows >= 2 * window:
            held, is_sorted = deque(_sorted(held, min(window // 4 + 1, CHUNK_ROWS))), True
        while is_sorted and held and held_rows - len(held[0]) >= window:
            held_rows -= len(held[0])
            released_s = held[0].at_s[-1]
            yield held.popleft()
    yield from held if is_sorted else _sorted(held)


def merged(files: Sequence[tuple[float, Callable[[], Iterator[Chunk]]]]) -> Iterator[Chunk]:
    """Merge files, each given with its first time. One is open only while its times are due."""
    waiting = deque(sorted(files, key=lambda file: file[0]))
    active: list[tuple[Chunk, Iterator[Chunk]]] = []
    while waiting or active:
        until_s = min((chunk.at_s[-1] for chunk, _ in active), default=np.inf)
        if waiting and waiting[0][0] < until_s:
            rest = waiting.popleft()[1]()
            active.append((next(rest), rest))
            continue
        due, still_active = [], []
        takes_ties = True
        for chunk, rest in active:
            cut = int(chunk.at_s.searchsorted(until_s, "right" if takes_ties else "left"))
            due.append(chunk.slice(0, cut))
            if cut < len(chunk):
                still_active.append((chunk.slice(cut, len(chunk)), rest))
                continue
            # This file may have more rows at the same time, and they come before later files'.
            takes_ties = False
            if (following := next(rest, None)) is not None:
                still_active.append((following, rest))
        active = still_active
        yield from due if len(due) == 1 else _sorted(due)
