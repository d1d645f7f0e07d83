"""Storage Performance Council traces, as UMass has them: unit, block, size, R or W, seconds."""

from ebb_replay.traces.tables.columns import Schema
from ebb_replay.traces.tables.delimited import has_rows, table_format

FORMAT = table_format(
    has_rows(r"0,0,0,[rw],0(,.*)?"),
    Schema({"key": ("1", "2"), "size": ("3",), "op": ("4",), "time": ("5",)}, ragged=True),
)
