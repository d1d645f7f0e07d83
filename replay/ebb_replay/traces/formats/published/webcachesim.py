"""webcachesim and LRB: time, id, size and any further features, between spaces."""

from ebb_replay.traces.files.source import Source
from ebb_replay.traces.tables.columns import Schema
from ebb_replay.traces.tables.delimited import first_lines, table_format


def _detect(source: Source) -> bool:
    first = next(first_lines(source), None)
    return first is not None and first.delimiter == " " and first.shape.split(",")[:3] == ["0"] * 3


FORMAT = table_format(_detect, Schema({"time": ("1",), "key": ("2",), "size": ("3",)}, ragged=True))
