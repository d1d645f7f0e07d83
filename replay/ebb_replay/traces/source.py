"""The bytes of a trace file, whatever its compression, and the error every format raises."""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from ebb_policy.errors import UserError

BLOCK_BYTES = 2**20


class TraceError(UserError):
    """A trace cannot be read. The message names the file, the place and the cause."""


class RowError(Exception):
    """A fault in one row of a chunk. Only the format knows where in the file that row is."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


_OPENERS: dict[tuple[bytes, ...], Callable[[io.BufferedReader], Any]] = {
    (b"\x1f\x8b\x08",): gzip.open,
    tuple(b"BZh%d" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\x00",): lzma.open,
    # The second is a skippable frame, with which parallel compressors begin.
    (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"): lambda raw: pa.CompressedInputStream(raw, "zstd"),
}


@contextmanager
def _decompressed(path: Path) -> Iterator[Any]:
    with path.open("rb") as raw:
        head = raw.peek(8)
        opener = next((o for magic, o in _OPENERS.items() if head.startswith(magic)), None)
        if opener is None:
            yield raw
        else:
            with opener(raw) as stream:
                yield stream


def read_blocks(path: Path) -> Iterator[bytes]:
    """Yield the file's content, decompressed, in blocks of at most BLOCK_BYTES."""
    if path.exists() and not path.is_file():
        raise TraceError(f"{path}: a trace must be a regular file, since it is read more than once")
    try:
        with _decompressed(path) as stream:
            while block := stream.read(BLOCK_BYTES):
                yield block
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"damaged or cut short ({error})"
        raise TraceError(f"{path}: {cause}") from error
