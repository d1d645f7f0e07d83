"""Meta's CacheLib key-value traces. A row stands for `op_count` requests."""

from ebb_replay.traces.tables.columns import Schema
from ebb_replay.traces.tables.delimited import has_header, table_format

FORMAT = table_format(
    has_header("key", "key_size", "op", "op_count", "size"),
    Schema({"key_size": ("key_size",)}, zero_is_miss=True),
)
