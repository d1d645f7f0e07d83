import csv
import gzip
import json
import random
import tempfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

from ebb_replay.traces import stats, writer
from ebb_replay.traces.formats.oracle_general import RECORD
from ebbcache.main import app

CSV = b"time,key,size,op,ttl\n1,a,10,get,0\n2,b,30,set,5\n4,a,20,get,0\n5,a,0,del,0\n"


def run(*arguments, stdin=None):
    done = CliRunner().invoke(app, list(map(str, arguments)), stdin, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def stats_of(*arguments, stdin=None):
    return json.loads(run("trace", "stats", *arguments, "--json", stdin=stdin).stdout)


def test_stats_can_be_worked_by_hand():
    found = stats_of("-", stdin=gzip.compress(CSV))
    names = ("reads", "writes", "deletes", "with_ttl", "keys", "object_bytes", "span_s")
    assert [found[name] for name in names] == [2, 1, 1, 1, 2, 50, 4]
    done = run("trace", "stats", "-", "--op", "none", stdin=b"Title\n" + CSV)
    assert "4 / 0 / 0" in done.stdout
    assert "1 lines above the table skipped" in done.stderr


def test_keys_are_estimated_beyond_the_bound(monkeypatch):
    monkeypatch.setattr(stats, "MAX_KEYS", 2000)
    found = stats_of("-", stdin="".join(f"1,k{row},1\n" for row in range(20_000)))
    assert found["keys_estimated"]
    assert found["keys"] == pytest.approx(20_000, rel=0.1)


def test_standard_input_is_read_twice_and_leaves_no_copy(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    done = run("simulate", "-", "--policy=ttl-opt", "--policy=breakeven", "--json", stdin="1,a,1\n")
    assert [each["requests"] for each in json.loads(done.stdout)["results"]] == [1, 1]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["t.csv.zst", "t.parquet"])
def test_conversion_keeps_operations_and_ttls_of_mixed_files(tmp_path, name):
    inputs = [tmp_path / "plain", tmp_path / "ops"]
    inputs[0].write_text("0,z,1\n")
    inputs[1].write_bytes(CSV)
    run("trace", "convert", *inputs, tmp_path / name)
    after = stats_of("-", stdin=(tmp_path / name).read_bytes())
    assert after | {"formats": ["csv"]} == stats_of(*inputs)


def test_keys_stay_text_and_stay_distinct_in_csv(tmp_path):
    keys = [b"=1+1", b"'=1+1", b"@a", b"-1", b"007", b"7", b"1e5", b"MARCH1", b"a;=b", b"a,=b"]
    keys += [b"a", b"a ", b" a", b"a\n", b"\xff", b"%FF", b'a"b', b"9" * 17]
    table = pa.table({"time": [1] * len(keys), "key": keys, "size": [1] * len(keys)})
    pq.write_table(table, tmp_path / "t")
    text = run("trace", "convert", tmp_path / "t", "-").stdout
    written = [row["key"] for row in csv.DictReader(text.splitlines())]
    assert [key for key in written if not key.startswith("'")] == ["7", "a,=b", "a", 'a"b']
    assert stats_of("-", stdin=text)["keys"] == len(keys)


def test_oracle_general_points_at_each_next_request(monkeypatch):
    monkeypatch.setattr(writer, "_LINK_ROWS", 16)
    keys = random.Random(0).choices(["7", "007", *"abcdefghijklmnop"], k=100)
    text = "".join(f"1,{key},1\n" for key in keys)
    done = run("trace", "convert", "-", "-", "--to", "oraclegeneral", stdin=text)
    expected = [
        keys.index(key, row) + 1 if key in keys[row:] else -1 for row, key in enumerate(keys, 1)
    ]
    assert np.frombuffer(done.stdout_bytes, RECORD)["next"].tolist() == expected
