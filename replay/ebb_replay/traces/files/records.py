"""A source as binary records of one size."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ebb_replay.traces.files.source import Source


def read_records(
    source: Source, record: np.dtype[Any], *, header_bytes: int = 0, may_be_cut: bool = False
) -> Iterator[tuple[NDArray[Any], NDArray[np.int64]]]:
    """Yield runs of records, with their numbers from 1."""
    done = 0
    rest = b""
    for block in source.blocks():
        data = rest + block[header_bytes:]
        header_bytes = max(header_bytes - len(block), 0)
        records = np.frombuffer(data, record, len(data) // record.itemsize)
        rest = data[records.nbytes :]
        yield records, np.arange(len(records)) + done + 1
        done += len(records)
    if rest and may_be_cut:
        source.notes["unfinished last records skipped"] += 1
    elif rest:
        cause = f"the file ends after {len(rest)} of the record's {record.itemsize} bytes"
        source.bad_rows(f"record {done + 1}", cause)
