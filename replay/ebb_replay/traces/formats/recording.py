"""What the proxy records of its own traffic."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ebb_policy.batch import Op
from ebb_proxy.accesses.trace_file import FIELDS, HEADER, MAGIC, Kind
from ebb_replay.chunk import Chunk
from ebb_replay.traces.errors import TraceError
from ebb_replay.traces.files.records import read_records
from ebb_replay.traces.files.source import Source
from ebb_replay.traces.rows import MAX_SIZE_BYTES, MAX_TIME_S, Format, Rows, unknown

_RECORD = np.dtype([(name, f"<{code}") for name, code in FIELDS.items()])
_OPS = np.zeros(max(Kind) + 1, np.uint8)
_REQUESTS = {Kind.HIT: Op.READ, Kind.MISS: Op.MISS, Kind.WRITE: Op.WRITE, Kind.DELETE: Op.DELETE}
_OPS[list(_REQUESTS)] = list(_REQUESTS.values())


def _read(source: Source) -> Iterator[Rows]:
    if not source.head.startswith(HEADER):
        raise TraceError(f"{source.name}: not a recording that this version of ebbcache can read")
    for records, places in read_records(source, _RECORD, header_bytes=len(HEADER), may_be_cut=True):
        kinds, at_s = records["kind"], records["at_s"]
        good = np.isin(kinds, list(Kind)) & (at_s >= 0) & (at_s < MAX_TIME_S)
        good &= (records["size"] <= MAX_SIZE_BYTES) & (records["ttl_s"] >= 0)
        if not good.all():
            source.bad_rows(f"record {places[good.argmin()]}", "it is damaged", int((~good).sum()))
        lost = int(records["size"][good & (kinds == Kind.LOST)].sum())
        source.notes["accesses that the proxy was too busy to record"] += lost
        other = int((good & (kinds == Kind.OTHER)).sum())
        source.notes["accesses skipped that do not read, write or delete a string"] += other
        kept = good & np.isin(kinds, list(_REQUESTS))
        records = records[kept]
        ops, sizes = _OPS[records["kind"]], records["size"].astype(np.int64)
        chunk = Chunk(
            records["at_s"].astype(np.float64),
            pa.array(records["key"].astype(np.uint64)).cast(pa.string()).cast(pa.binary()),
            np.where(ops == Op.MISS, unknown(sizes), sizes),
            ops,
            records["ttl_s"].astype(np.float32),
        )
        yield Rows(chunk, places[kept])


FORMAT = Format(lambda source: source.head.startswith(MAGIC), _read, "record", lacks_sizes=True)
