"""libCacheSim's oracleGeneral: packed little-endian records of 24 bytes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from ebb_replay.chunk import Chunk
from ebb_replay.traces.checks import RowChecker
from ebb_replay.traces.source import RowError, TraceError, read_blocks

_RECORD = np.dtype([("at_s", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


def detect(head: bytes) -> bool:
    """The format has no signature, but each record ends in a request number or in "never"."""
    following = np.frombuffer(head, _RECORD, len(head) // _RECORD.itemsize)["next"]
    plausible = ((following >= -2) & (following < 2**40)) | (following == 2**63 - 1)
    return len(following) > 0 and bool(plausible.all())


def read(path: Path) -> Iterator[Chunk]:
    checker = RowChecker()
    done = 0
    rest = b""
    for block in read_blocks(path):
        data = rest + block
        records = np.frombuffer(data, _RECORD, len(data) // _RECORD.itemsize)
        rest = data[records.nbytes :]
        if not len(records):
            continue
        chunk = Chunk(
            records["at_s"].astype(np.float64),
            pa.array(records["id"].astype(np.uint64)).cast(pa.string()).cast(pa.binary()),
            records["size"].astype(np.int64),
        )
        try:
            checker.check(chunk)
        except RowError as error:
            raise TraceError(f"{path}, record {done + error.row + 1}: {error}") from None
        done += len(chunk)
        yield chunk
    if rest:
        raise TraceError(
            f"{path}, record {done + 1}: the file ends after {len(rest)} of the record's "
            f"{_RECORD.itemsize} bytes"
        )
