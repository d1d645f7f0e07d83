"""libCacheSim's oracleGeneral: packed little-endian records of 24 bytes."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ebb_replay.chunk import Chunk
from ebb_replay.traces.files.records import read_records
from ebb_replay.traces.files.source import Source
from ebb_replay.traces.rows import Format, Rows

RECORD = np.dtype([("at_s", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


def _detect(source: Source) -> bool:
    """The format has no signature, but each record ends in a request number or in "never"."""
    following = np.frombuffer(source.head, RECORD, len(source.head) // RECORD.itemsize)["next"]
    plausible = ((following >= -2) & (following < 2**40)) | (following == 2**63 - 1)
    return len(following) > 0 and bool(plausible.all())


def _read(source: Source) -> Iterator[Rows]:
    for records, places in read_records(source, RECORD):
        keys = pa.array(records["id"].astype(np.uint64)).cast(pa.string()).cast(pa.binary())
        at_s = records["at_s"].astype(np.float64)
        yield Rows(Chunk(at_s, keys, records["size"].astype(np.int64)), places)


FORMAT = Format(_detect, _read, "record")
