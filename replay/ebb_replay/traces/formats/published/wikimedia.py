"""Wikimedia's CDN traces. The key's column differs between the text and upload sets."""

from collections.abc import Iterator

from ebb_replay.traces.files.source import Source
from ebb_replay.traces.rows import Format, Rows
from ebb_replay.traces.tables import delimited
from ebb_replay.traces.tables.columns import Schema


def _read(source: Source) -> Iterator[Rows]:
    with_host = delimited.has_header("hashed_host_path_query")(source)
    key = "hashed_host_path_query" if with_host else "hashed_path_query"
    return delimited.read(source, Schema({"time": ("relative_unix",), "key": (key,)}))


FORMAT = Format(delimited.has_header("relative_unix", "response_size"), _read)
