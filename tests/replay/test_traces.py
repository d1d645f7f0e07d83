import bz2
import gzip
import lzma
import struct

import pyarrow as pa
import pytest

from ebb_replay.traces import TraceError, open_trace, source

ROWS = [(1.0, b"a", 10), (2.5, b"007", 0), (2.5, b"NA", 30)]
CSV = b"time,key,size\n1,a,10\n2.5,007,0\n2.5,NA,30\n"
COMPRESSORS = [
    gzip.compress,
    bz2.compress,
    lzma.compress,
    lambda data: pa.compress(data, "zstd", asbytes=True),
]


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "trace"
        path.write_bytes(content)
        return [
            row
            for chunk in open_trace(path)
            for row in zip(chunk.at_s, chunk.keys.to_pylist(), chunk.size_bytes, strict=True)
        ]

    return read


def records(*rows):
    return b"".join(struct.pack("<IQIq", *row, -1) for row in rows)


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        CSV.rstrip(),
        CSV.replace(b"0\n", b"0.0\n"),
        b"\xef\xbb\xbf" + CSV.replace(b"\n", b"\r\n"),
        CSV.replace(b"\n", b"\r"),
        CSV.replace(b"\n", b"\n\n  \n"),
        CSV.replace(b",", b";"),
        CSV.replace(b",", b" , "),
        b"1\ta\t10\n2.5\t007\t0\n2.5\tNA\t30\n",
        b"1 a 10\n2.5 007 0\n2.5 NA 30\n",
        b'Bytes,note,"ID",Timestamp\n10,"x,y",a,1\n0,,"007",2.5\n"30",,NA,2.5\n',
    ],
)
def test_text_as_people_save_it_gives_the_same_rows(read, content):
    assert read(content) == ROWS


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compression_is_found_by_content_and_every_member_is_read(read, compress):
    assert read(compress(CSV[:20]) + compress(CSV[20:])) == ROWS


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_a_cut_archive_is_an_error(read, compress):
    with pytest.raises(TraceError, match="cut short"):
        read(compress(CSV)[:-6])


def test_keys_are_bytes_in_any_encoding(read):
    assert read(b"1,caf\xe9,5\n") == [(1, b"caf\xe9", 5)]


@pytest.mark.parametrize("block_bytes", [3, 7, 16, 2**20])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"6,b", "expected 3 columns, found 2"),
        (b"6,b,1,1", "expected 3 columns, found 4"),
        (b'6,"b,1', "a quote is not closed"),
        (b"6,,1", "the key is empty"),
        (b"6,b,", "size '' is not"),
        (b"6,b,1.234", "size '1.234' is not"),
        (b"6,b,-1", "size -1 is not"),
        (b"nan,b,1", "time 'nan' is not"),
        (b"1398902403000,b,1", "time 1398902403000 is out of range"),
        (b"4,b,1", "time 4 is earlier"),
    ],
)
def test_a_bad_row_is_named_by_its_line(read, monkeypatch, block_bytes, line, cause):
    monkeypatch.setattr(source, "BLOCK_BYTES", block_bytes)
    with pytest.raises(TraceError, match=f"trace, line 4: {cause}"):
        read(b"time,key,size\r\n5,a,1\r\n\r\n" + line + b'\r\n7,c",1\r\n')


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no requests"),
        (b"time,key,size\n", "no requests"),
        (b"time,name,size\n1,a,1\n", "no key column"),
        (b"time,id,url,size\n1,a,b,1\n", "more than one key column"),
        (b"time,key,size,op\n1,a,1,DEL\n", "'op' is not supported"),
        (b"1,a,3,100,7,get,0\n", "7 columns and no header"),
        (b"1,a,1\n" + b"x" * 2**18, "line 2: longer than"),
        (CSV.decode().encode("utf-16"), "UTF-16"),
        (CSV.decode().encode("utf-16-le"), "not a known trace format"),
        (records((1, 1, 1), (2, 2, 2))[:-4], "record 2: the file ends"),
        (records((2, 1, 1), (1, 2, 2)), "record 2: time 1 is earlier"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_safely_is_refused(read, content, cause):
    with pytest.raises(TraceError, match=cause):
        read(content)


def test_oracle_general_records_may_straddle_blocks(read, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 31)
    content = records((1, 2**64 - 1, 10), (2, 7, 2**32 - 1), (2, 8, 1))
    assert read(content) == [(1, b"%d" % (2**64 - 1), 10), (2, b"7", 2**32 - 1), (2, b"8", 1)]


def test_a_trace_can_be_read_twice(tmp_path):
    (tmp_path / "t").write_bytes(CSV)
    trace = open_trace(tmp_path / "t")
    assert [sum(map(len, trace)) for _ in range(2)] == [3, 3]


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(TraceError, match="absent: No such file"):
        open_trace(tmp_path / "absent")
