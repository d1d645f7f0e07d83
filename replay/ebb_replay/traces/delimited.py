"""Text with one request a line: columns named by a header, or else time, key and size."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from ebb_replay.chunk import Chunk
from ebb_replay.traces.checks import RowChecker, refuse
from ebb_replay.traces.source import RowError, TraceError, read_blocks

MAX_LINE_BYTES = 2**17

_DELIMITERS = "\t,; "
_COLUMN_NAMES = {
    "time": {"time", "timestamp", "ts", "time_s"},
    "key": {"key", "id", "obj_id", "object_id", "object", "url"},
    "size": {"size", "bytes", "size_bytes", "obj_size", "object_size"},
}
# To ignore one of these would count writes and deletes as reads, or many requests as one.
_OPERATION_NAMES = {"op", "operation", "op_count", "command"}
_TIME = r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
# Data frames write 4096 as 4096.0. More zeros could be a thousands separator.
_SIZE = r"^-?\d{1,15}(\.0)?$"


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    width: int
    positions: tuple[int, ...]  # of time, key and size
    has_header: bool


def detect(head: bytes) -> bool:
    return b"\0" not in head


def read(path: Path) -> Iterator[Chunk]:
    checker = RowChecker()
    layout = None
    for first_line, lines in _line_blocks(path):
        rows = [line for line in lines if line.strip()]
        header_rows = 0
        try:
            if rows and layout is None:
                layout = _find_layout(rows[0])
                header_rows = int(layout.has_header)
            if layout is None or len(rows) == header_rows:
                continue
            chunk = _parse(rows[header_rows:], layout)
            checker.check(chunk)
        except RowError as error:
            numbers = [number for number, line in enumerate(lines, first_line) if line.strip()]
            raise TraceError(f"{path}, line {numbers[header_rows + error.row]}: {error}") from None
        yield chunk


def _line_blocks(path: Path) -> Iterator[tuple[int, list[bytes]]]:
    """Yield runs of whole lines, each with the number of its first line."""
    number = 1
    rest = b""
    for index, block in enumerate(read_blocks(path)):
        data = rest + block if index else block.removeprefix(codecs.BOM_UTF8)
        # A final CR waits for the next block, which may start with its LF.
        cut = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        lines, rest = data[:cut].splitlines(), data[cut:]
        if max(map(len, [*lines, rest])) > MAX_LINE_BYTES:
            number += [len(line) > MAX_LINE_BYTES for line in [*lines, rest]].index(True)
            raise TraceError(f"{path}, line {number}: longer than {MAX_LINE_BYTES} bytes")
        yield number, lines
        number += len(lines)
    yield number, rest.splitlines()


def _split(line: bytes, delimiter: str) -> list[str]:
    return next(csv.reader([line.decode(errors="replace")], delimiter=delimiter, strict=False))


def _find_layout(line: bytes) -> _Layout:
    delimiter = next((d for d in _DELIMITERS if len(_split(line, d)) >= 3), None)
    if delimiter is None:
        raise RowError(0, f"expected columns for time, key and size, found {_shown(line)}")
    names = [cell.strip().lower() for cell in _split(line, delimiter)]
    if re.match(_TIME, names[0]):
        if len(names) != 3:
            raise RowError(
                0, f"{len(names)} columns and no header. Add one that names time, key and size"
            )
        return _Layout(delimiter, 3, (0, 1, 2), has_header=False)
    if unread := _OPERATION_NAMES.intersection(names):
        raise RowError(
            0,
            f"the column {min(unread)!r} is not supported, as each row counts as one read. "
            "Keep the reads and remove the column",
        )
    positions = tuple(_find_column(role, names, line) for role in _COLUMN_NAMES)
    return _Layout(delimiter, len(names), positions, has_header=True)


def _find_column(role: str, names: list[str], line: bytes) -> int:
    accepted = {role} if role in names else _COLUMN_NAMES[role]
    found = [position for position, name in enumerate(names) if name in accepted]
    if len(found) != 1:
        raise RowError(
            0,
            f"the header {_shown(line)} has {'more than one' if found else 'no'} {role} column. "
            f"Name exactly one column {role!r}",
        )
    return found[0]


def _parse(rows: list[bytes], layout: _Layout) -> Chunk:
    names = [str(position) for position in range(layout.width)]
    wanted = [names[position] for position in layout.positions]
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(b"\n".join(rows) + b"\n"),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=2**22),
            arrow_csv.ParseOptions(delimiter=layout.delimiter),
            arrow_csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.binary())
            ),
        )
    except pa.ArrowInvalid:
        raise _misshapen_row(rows, layout) from None
    # An open quote swallows the lines after it without an error.
    if table.num_rows != len(rows):
        raise _misshapen_row(rows, layout)
    times, keys, sizes = (_trimmed(column.combine_chunks()) for column in table.columns)
    refuse(pc.binary_length(keys).to_numpy() == 0, lambda _: "the key is empty")
    _require(times, _TIME, "time", "a number of seconds, as in 1398902403.5")
    _require(sizes, _SIZE, "size", "a whole number of bytes, as in 4096")
    return Chunk(
        np.array(times.cast(pa.string()).cast(pa.float64())),
        keys,
        np.array(sizes.cast(pa.string()).cast(pa.float64()), np.int64),
    )


def _trimmed(cells: pa.BinaryArray) -> pa.BinaryArray:
    # A view skips UTF-8 validation: keys are bytes in any encoding.
    return pc.ascii_trim_whitespace(cells.view(pa.string())).view(pa.binary())


def _require(cells: pa.BinaryArray, pattern: str, role: str, expected: str) -> None:
    matches = pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)
    refuse(~matches, lambda row: f"{role} {_shown(cells[row].as_py())} is not {expected}")


def _misshapen_row(rows: list[bytes], layout: _Layout) -> RowError:
    for row, line in enumerate(rows):
        cells = _split(line + b"\n", layout.delimiter)
        if cells[-1].endswith("\n"):
            return RowError(row, f"a quote is not closed in {_shown(line)}")
        if len(cells) != layout.width:
            return RowError(
                row, f"expected {layout.width} columns, found {len(cells)} in {_shown(line)}"
            )
    return RowError(0, f"one of the {len(rows)} rows from here on is not valid CSV")


def _shown(text: bytes) -> str:
    return repr(text[:80].decode(errors="replace") + ("..." if len(text) > 80 else ""))
