"""MSR Cambridge block traces: time, host, disk, Read or Write, offset, size, latency."""

from ebb_replay.traces.tables.columns import Schema
from ebb_replay.traces.tables.delimited import has_rows, table_format

# Windows counts time from 1601.
_ORIGIN_S = 11_644_473_600

FORMAT = table_format(
    has_rows(r"0,[^,]+,0,(read|write),0,0,0"),
    Schema(
        {"time": ("1",), "key": ("2", "3", "5"), "op": ("4",), "size": ("6",)},
        {"time": "100ns"},
        _ORIGIN_S,
    ),
)
