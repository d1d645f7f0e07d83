"""Write a trace as CSV, Parquet or oracleGeneral. Requests that shared a key still do."""

import bz2
import gzip
import lzma
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import quote_from_bytes

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv
from numpy.typing import NDArray

from ebb_policy.batch import Op
from ebb_replay.chunk import Chunk
from ebb_replay.traces.errors import TraceError
from ebb_replay.traces.formats.oracle_general import RECORD
from ebb_replay.traces.stats import key_id

Writer = Callable[[Iterable[Chunk], BinaryIO], Counter[str]]
"""Returns how many rows were left out or changed, by reason."""

_COMPRESSORS: dict[str, Callable[[BinaryIO], Any]] = {
    # With no name and no date inside, the same rows give the same file.
    ".gz": lambda raw: gzip.GzipFile("", "wb", compresslevel=6, fileobj=raw, mtime=0),
    ".bz2": lambda raw: bz2.open(raw, "wb"),  # noqa: SIM115
    ".xz": lambda raw: lzma.open(raw, "wb"),  # noqa: SIM115
    ".zst": lambda raw: pa.CompressedOutputStream(raw, "zstd"),
}
_OP_NAMES = pa.array([op.name.lower() for op in sorted(Op)])
_LINK_ROWS = 2**20

# A spreadsheet keeps these as they are: short whole numbers, and words or paths on one line.
_PLAIN_KEY = r"^(0|[1-9]\d{0,14}|[A-Za-z_/]([ -:<-~]*[!-:<-~])?)$"
_VALUE_WORD = r"(?i)^(true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ \d,]+)$"
_UNESCAPED = bytes(set(range(0x21, 0x7F)) - set(b'%;,"'))
_NUMBER_KEY = re.compile(rb"0|[1-9]\d{0,19}")


def _table(chunk: Chunk, keys: pa.Array) -> pa.Table:
    columns = {"time": chunk.at_s, "key": keys, "size": chunk.size_bytes}
    if chunk.ops is not None:
        columns["op"] = _OP_NAMES.take(chunk.ops)
    if chunk.ttl_s is not None:
        columns["ttl"] = chunk.ttl_s
    return pa.table(columns)


def write_csv(trace: Iterable[Chunk], stream: BinaryIO) -> Counter[str]:
    escaped_rows = 0
    for index, chunk in enumerate(trace):
        keys = chunk.keys
        risky = pc.or_(
            pc.invert(pc.match_substring_regex(keys, _PLAIN_KEY)),
            pc.match_substring_regex(keys, _VALUE_WORD),
        )
        # No plain key starts with an apostrophe, so an escaped key equals no other.
        if risky.true_count:
            texts = (quote_from_bytes(key, _UNESCAPED) for key in keys.filter(risky).to_pylist())
            keys = pc.replace_with_mask(keys, risky, pa.array([f"'{t}".encode() for t in texts]))
            escaped_rows += risky.true_count
        table = _table(chunk, keys)
        if not index:
            stream.write(",".join(table.column_names).encode() + b"\n")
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
    return Counter({"rows have their key escaped, to stay text in a spreadsheet": escaped_rows})


def write_parquet(trace: Iterable[Chunk], stream: BinaryIO) -> Counter[str]:
    from pyarrow.parquet import ParquetWriter

    tables = (_table(chunk, chunk.keys) for chunk in trace)
    first = next(tables)
    with ParquetWriter(stream, first.schema, compression="zstd") as writer:
        for table in chain([first], tables):
            writer.write_table(table)
    return Counter()


def write_oracle_general(trace: Iterable[Chunk], stream: BinaryIO) -> Counter[str]:
    notes: Counter[str] = Counter()
    with tempfile.TemporaryFile() as draft:
        for chunk in trace:
            ops = chunk.op_column()
            notes["deletes left out, as the format has none"] += int((ops == Op.DELETE).sum())
            notes["writes became reads"] += int((ops == Op.WRITE).sum())
            notes["TTLs left out"] += int(np.count_nonzero(chunk.ttl_column()))
            notes["times cut to whole seconds"] += int(np.count_nonzero(chunk.at_s % 1))
            draft.write(_records(chunk.take(np.flatnonzero(ops != Op.DELETE))).tobytes())
        if draft.tell():
            draft.flush()
            records = np.memmap(draft, RECORD, "r+")
            _link(records)
            records.flush()
        draft.seek(0)
        shutil.copyfileobj(draft, stream)
    return notes


def _records(chunk: Chunk) -> NDArray[Any]:
    if max(chunk.at_s.max(initial=0), chunk.size_bytes.max(initial=0)) >= 2**32:
        raise TraceError("oracleGeneral holds no time or size of 2^32 or more. Write Parquet")
    distinct = chunk.keys.dictionary_encode()
    ids = [
        int(key) if _NUMBER_KEY.fullmatch(key) and int(key) < 2**64 else key_id(key)
        for key in distinct.dictionary.to_pylist()
    ]
    records = np.zeros(len(chunk), RECORD)
    records["at_s"], records["size"] = chunk.at_s, chunk.size_bytes
    records["id"] = np.array(ids, np.uint64)[distinct.indices.to_numpy()]
    return records


def _link(records: NDArray[Any]) -> None:
    """Going backwards, give each record the number, from 1, of its key's next request."""
    seen_ids, seen_at = np.empty(0, np.uint64), np.empty(0, np.int64)
    for start in reversed(range(0, len(records), _LINK_ROWS)):
        block = records[start : start + _LINK_ROWS]
        order = block["id"].argsort(kind="stable")
        ids, numbers = block["id"][order], order + start + 1
        lasts = np.append(ids[1:] != ids[:-1], True)
        distinct, first_at = ids[lasts], numbers[np.roll(lasts, 1)]
        spots = seen_ids.searchsorted(distinct)
        seen = spots < len(seen_ids)
        seen[seen] = seen_ids[spots[seen]] == distinct[seen]
        following = np.roll(numbers, -1)
        following[lasts] = -1
        following[np.flatnonzero(lasts)[seen]] = seen_at[spots[seen]]
        block["next"][order] = following
        seen_at[spots[seen]] = first_at[seen]
        seen_ids = np.insert(seen_ids, spots[~seen], distinct[~seen])
        seen_at = np.insert(seen_at, spots[~seen], first_at[~seen])


WRITERS: dict[str, Writer] = {
    "csv": write_csv,
    "parquet": write_parquet,
    "oracleGeneral": write_oracle_general,
}


def choose_writer(path: Path, asked: str | None) -> Writer:
    by_name = {name.lower(): writer for name, writer in WRITERS.items()}
    if asked is not None and asked.lower() not in by_name:
        raise TraceError(f"--to {asked!r} is not one of {', '.join(WRITERS)}")
    names = [asked] if asked else [suffix[1:] for suffix in reversed(path.suffixes)]
    writer = next((by_name[name.lower()] for name in names if name.lower() in by_name), write_csv)
    if writer is write_parquet and path.suffix.lower() in _COMPRESSORS:
        raise TraceError(f"{path}: Parquet is compressed inside. Leave out {path.suffix}")
    return writer


def save_trace(trace: Iterable[Chunk], path: Path, write: Writer = write_csv) -> Counter[str]:
    """Compress as the suffix says. The file appears only once it is whole."""
    if path.exists() and not path.is_file():
        raise TraceError(f"{path}: not a regular file")
    partial = path.with_name(f".{path.name}.partial")
    compress = _COMPRESSORS.get(path.suffix.lower())
    try:
        raw = partial.open("wb")
        try:
            with raw, compress(raw) if compress else raw as stream:
                notes = write(trace, stream)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise TraceError(f"{path}: {error.strerror or error}") from error
    return notes
