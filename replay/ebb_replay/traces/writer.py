"""Write a trace as CSV."""

import bz2
import gzip
import lzma
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.csv as arrow_csv

from ebb_replay.chunk import Chunk
from ebb_replay.traces.source import TraceError

_COMPRESSORS: dict[str, Callable[[BinaryIO], Any]] = {
    # With no name and no date inside, the same rows give the same file.
    ".gz": lambda raw: gzip.GzipFile("", "wb", compresslevel=6, fileobj=raw, mtime=0),
    ".bz2": lambda raw: bz2.open(raw, "wb"),  # noqa: SIM115
    ".xz": lambda raw: lzma.open(raw, "wb"),  # noqa: SIM115
    ".zst": lambda raw: pa.CompressedOutputStream(raw, "zstd"),
}


def write_csv(trace: Iterable[Chunk], stream: BinaryIO) -> None:
    stream.write(b"time,key,size\n")
    for chunk in trace:
        table = pa.table({"time": chunk.at_s, "key": chunk.keys, "size": chunk.size_bytes})
        text = pa.BufferOutputStream()
        # Keys are left bare for `cut` and `awk`, unless one of them needs quotes.
        try:
            arrow_csv.write_csv(
                table, text, arrow_csv.WriteOptions(include_header=False, quoting_style="none")
            )
        except pa.ArrowInvalid:
            text = pa.BufferOutputStream()
            arrow_csv.write_csv(table, text, arrow_csv.WriteOptions(include_header=False))
        stream.write(text.getvalue().to_pybytes())


def save_csv(trace: Iterable[Chunk], path: Path) -> None:
    """Compress as the suffix says. The file appears only once it is whole."""
    if path.exists() and not path.is_file():
        raise TraceError(f"{path}: not a regular file")
    partial = path.with_name(f".{path.name}.partial")
    compress = _COMPRESSORS.get(path.suffix)
    try:
        raw = partial.open("wb")
        try:
            with raw, compress(raw) if compress else raw as stream:
                write_csv(trace, stream)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise TraceError(f"{path}: {error.strerror or error}") from error
