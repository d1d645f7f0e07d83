"""The Tragen and JEDI generators: time, id, size in KB. Nothing marks it, so it must be named."""

from ebb_replay.traces.tables.columns import Schema
from ebb_replay.traces.tables.delimited import table_format

FORMAT = table_format(lambda source: False, Schema(units={"size": "kb"}))
