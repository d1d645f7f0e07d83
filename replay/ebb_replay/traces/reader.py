"""The table of trace formats, and the choice among them. A new format is a module and a line."""

import codecs
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from ebb_replay.chunk import Chunk
from ebb_replay.traces import delimited, oracle_general
from ebb_replay.traces.source import TraceError, read_blocks

_HEAD_BYTES = 4096


class Format(Protocol):
    def detect(self, head: bytes) -> bool:
        """Whether a file that starts with these bytes, once decompressed, is in this format."""

    def read(self, path: Path) -> Iterator[Chunk]:
        """Yield every row, in chunks that are not empty, or raise TraceError."""


# The first format that detects a file reads it.
FORMATS: dict[str, Format] = {
    "oracleGeneral": oracle_general,
    "csv": delimited,
}

_UNSUPPORTED = {
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "UTF-16 text. Save it as UTF-8",
    (b"PAR1",): "a Parquet file. Export it as CSV",
    (b"PK\x03\x04",): "a zip archive or a spreadsheet. Unpack it, or export it as CSV",
}


@dataclass(frozen=True)
class _TraceFile:
    path: Path
    format: Format

    def __iter__(self) -> Iterator[Chunk]:
        empty = True
        for chunk in self.format.read(self.path):
            empty = False
            yield chunk
        if empty:
            raise TraceError(f"{self.path}: the trace holds no requests")


@dataclass(frozen=True)
class Trace:
    """Each pass streams the files again."""

    name: str
    files: list[Iterable[Chunk]]

    def __iter__(self) -> Iterator[Chunk]:
        for file in self.files:
            yield from file


def open_trace(*paths: Path) -> Trace:
    return Trace(", ".join(path.name for path in paths), [_open_file(path) for path in paths])


def _open_file(path: Path) -> Iterable[Chunk]:
    """Detect the file's format. Each pass over the result streams the file again."""
    head = next(read_blocks(path), b"")[:_HEAD_BYTES]
    for candidate in FORMATS.values():
        if candidate.detect(head):
            return _TraceFile(path, candidate)
    for magic, what in _UNSUPPORTED.items():
        if head.startswith(magic):
            raise TraceError(f"{path}: this is {what}")
    raise TraceError(f"{path}: not a known trace format ({', '.join(FORMATS)})")
