"""Any delimited text: columns named by a header or by flags, or else time, key and size."""

from collections.abc import Iterator

from ebb_replay.traces.files.source import Source
from ebb_replay.traces.files.text import head_lines
from ebb_replay.traces.rows import Format, Rows
from ebb_replay.traces.tables import delimited
from ebb_replay.traces.tables.columns import Schema

_MAYBE_KB = "sizes read as bytes. If they are in KB, as from Tragen or JEDI, use --format tragen"


def _read(source: Source) -> Iterator[Rows]:
    first = next(delimited.first_lines(source), None)
    like_tragen = first is not None and (first.delimiter, first.shape) == (",", "0,0,0")
    for rows in delimited.read(source, Schema()):
        if like_tragen and not (source.options.format or source.options.size_unit):
            source.notes[_MAYBE_KB] += len(rows.chunk)
        yield rows


FORMAT = Format(lambda source: bool(head_lines(source)), _read)
