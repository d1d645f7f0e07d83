"""The common and combined logs of nginx and Apache. A GET or a HEAD is a read of its URL."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ebb_replay.traces.errors import shown
from ebb_replay.traces.files.source import Source
from ebb_replay.traces.files.text import head_lines, line_blocks
from ebb_replay.traces.rows import Format, Rows, unknown
from ebb_replay.traces.tables.columns import Columns, Schema
from ebb_replay.traces.tables.table import TableReader

# Apache's vhost_combined starts with the site's name and port.
_LINE = re.compile(
    rb"\s*(?:(?P<site>[\w.-]+:\d+) )?\S+ \S+ [^\[]+ \[(?P<time>[^\]]+)\] "
    rb'"(?P<request>(?:[^"\\]|\\.)*+)" (?P<status>\d{3}) (?P<size>\d+|-)(?:\s|$)'
)
_READ = re.compile(rb"(GET|HEAD) (.+?)(?: HTTP/[\d.]+)?")
_COLUMNS = Columns({"time": (0,), "key": (1,), "size": (2,)}, {})


def _read(source: Source) -> Iterator[Rows]:
    table = TableReader(source, Schema(), _COLUMNS, "line")
    for first_line, data in line_blocks(source):
        rows, places, partial = [], [], []
        for number, line in enumerate(data.split(b"\n"), first_line):
            if not (entry := _LINE.match(line)):
                if line.strip():
                    source.bad_rows(f"line {number}", f"{shown(line)} is not an access log entry")
            elif request := _READ.fullmatch(entry["request"]):
                key = (entry["site"] or b"") + request[2]
                rows.append((entry["time"], key, entry["size"].replace(b"-", b"0")))
                places.append(number)
                if (request[1], entry["status"]) != (b"GET", b"200") or entry["size"] == b"-":
                    partial.append(number)
            else:
                source.notes["requests skipped that are not GET or HEAD"] += 1
        block = dict(enumerate(pa.array(cells) for cells in zip(*rows, strict=True)))
        for each in table.convert_or_report(block, np.array(places, np.int64)):
            # Only a whole body tells the object's size.
            sizes = each.chunk.size_bytes
            sizes = np.where(np.isin(each.places, partial), unknown(sizes), sizes)
            yield Rows(replace(each.chunk, size_bytes=sizes), each.places)


FORMAT = Format(lambda source: any(map(_LINE.match, head_lines(source))), _read, lacks_sizes=True)
