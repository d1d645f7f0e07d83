"""`trace capture` against real servers, and the advice that follows from it."""

import itertools
import json
import signal
import subprocess
import sys
import threading
from contextlib import closing, contextmanager

import numpy as np
import pytest
from pymemcache.client.base import Client
from typer.testing import CliRunner

from ebb_policy.batch import Op
from ebb_policy.errors import UserError
from ebb_replay.capture.fills import FillJoiner
from ebb_replay.capture.run import capture, open_tap
from ebb_replay.capture.tap import Batch, Request
from ebb_replay.traces import open_trace
from ebb_replay.traces.files.capture import HEADER, RECORD, Kind
from ebbcache.main import app
from tests.memcached.peers import Memcached
from tests.servers import wait_until

MB = 10**6
VALUE_BYTES = 8300  # which the server rounds up by almost a quarter


@contextmanager
def capturing(url, path):
    """It listens once more after the block, so it has heard all that the block sent."""
    over, rounds_left = threading.Event(), [2]

    def goes_on(_):
        rounds_left[0] -= over.is_set()
        return rounds_left[0] >= 0

    with closing(open_tap(url)) as tap, path.open("wb") as file:
        done = []
        thread = threading.Thread(target=lambda: done.append(capture(tap, file, 600, goes_on)))
        thread.start()
        try:
            yield done
        finally:
            over.set()
            thread.join()
    assert done[0].failure is None


def rows_of(path):
    trace = open_trace(path)
    rows = [
        (Op(op), len(key), size, round(ttl_s))
        for chunk in trace
        for op, key, size, ttl_s in zip(
            chunk.ops.tolist(),
            chunk.keys.to_pylist(),
            chunk.size_bytes.tolist(),
            chunk.ttl_s.tolist(),
            strict=True,
        )
    ]
    return rows, trace.server


def test_it_has_true_sizes_and_the_real_hit_ratio_and_no_key(start_server, tmp_path):
    server = start_server("--maxmemory", "50mb", "--requirepass", "hunter2")
    client, other = (server.client(password="hunter2", db=db) for db in (0, 2))
    client.set(old := "an old key that nobody writes again", "x" * 1234, ex=5000)
    other.set(old, "x" * 77)
    changes = client.info()["rdb_changes_since_last_save"]
    with capturing(server.url.replace("//", "//:hunter2@"), tmp_path / "t"):
        client.get(old), other.get(old), client.get("never")
        client.get("filled"), client.set("filled", "x" * 500, ex=60)
        client.pipeline().set("plain", "secret value").expire("plain", 70).execute()
        client.delete("plain")
    rows, facts = rows_of(tmp_path / "t")
    assert rows == [
        (Op.READ, len(old), 1234, pytest.approx(5000, abs=30)),
        (Op.READ, len(old), 77, 0),
        (Op.READ, 16, 0, 0),
        (Op.READ, 16, 500, 60),
        (Op.WRITE, 16, 12, 70),
        (Op.DELETE, 16, 0, 0),
    ]
    assert (facts.reads, facts.misses, facts.limit_bytes) == (4, 2, 50 * 2**20)
    assert client.info()["rdb_changes_since_last_save"] == changes + 4
    assert not any(word in (tmp_path / "t").read_bytes() for word in (b"old", b"secret", b"hunter"))


def test_an_update_after_a_hit_is_no_fill_and_other_types_are_weighed(start_server, tmp_path):
    server = start_server()
    client = server.client()
    client.mset(dict.fromkeys(sessions := [f"session:{n}" for n in range(200)], "x" * 100))
    client.rpush("queue", *(np.random.default_rng(0).bytes(10_000) for _ in range(1000)))
    with capturing(server.url, tmp_path / "t"):
        for name in sessions:
            client.pipeline(transaction=False).get(name).set(name, "y" * 100).execute()
    rows, facts = rows_of(tmp_path / "t")
    assert [op for op, *_ in rows] == [Op.READ, Op.WRITE] * 200 and facts.misses == 0
    assert 6 * MB < facts.other_bytes <= facts.used_bytes


def test_it_reports_the_count_and_length_that_the_trace_has(start_server, tmp_path):
    server = start_server()
    client = server.client()
    with capturing(server.url, tmp_path / "t") as done:
        client.get("filled"), client.set("filled", "x"), client.get("filled")
    times_s = np.concatenate([chunk.at_s for chunk in open_trace(tmp_path / "t")])
    assert (done[0].heard, done[0].written, len(times_s)) == (3, 2, 2)
    assert done[0].span_s == pytest.approx(times_s[-1] - times_s[0], abs=1e-6)


def test_an_idle_server_leaves_nothing_held():
    joiner, read = FillJoiner(), Request(1e9, Kind.ABSENT, b"key", missed=True)

    def idle(batches):
        return [each for _ in range(batches) for each in joiner.add(Batch([], 0), 0.25)]

    assert not list(joiner.add(Batch([read], 1), 0.25)) and not idle(16)
    assert not list(joiner.add(Batch([Request(1e9 + 4.25, Kind.WRITE, b"key", 0, 9)], 0), 0.25))
    assert [each for requests in idle(100) for each in requests] == [read]
    assert read.size_bytes == 9 and not list(joiner.rest())


def test_memcached(tmp_path):
    server = Memcached(tmp_path)
    try:
        with closing(Client(("127.0.0.1", server.port), default_noreply=False)) as client:
            client.set("old", "x" * 1234)
            with capturing(f"memcached://127.0.0.1:{server.port}", tmp_path / "t"):
                client.get("old"), client.get("filled"), client.set("filled", "x" * 500, expire=60)
    finally:
        server.stop()
    rows, facts = rows_of(tmp_path / "t")
    assert rows == [(Op.READ, 16, 1234, 0), (Op.READ, 16, 500, pytest.approx(60, abs=1))]
    assert (facts.reads, facts.misses, facts.limit_bytes) == (2, 1, 64 * 2**20)


@pytest.mark.parametrize(
    ("options", "login", "message"),
    [
        (("--requirepass", "a"), "", "needs a password"),
        (("--requirepass", "a"), ":hunter2@", "refused AUTH"),
        (("--rename-command", "MONITOR", ""), "", "refused MONITOR"),
    ],
)
def test_a_refusal_is_named_and_no_file_is_made(start_server, tmp_path, options, login, message):
    url = start_server(*options).url.replace("//", f"//{login}")
    error = CliRunner().invoke(app, ["trace", "capture", url, str(tmp_path / "t")]).exception
    assert isinstance(error, UserError) and message in str(error) and "hunter2" not in str(error)
    assert not (tmp_path / "t").exists()


@pytest.mark.parametrize("ending", ["ctrl-c", "the server dies"])
def test_what_was_captured_is_kept(start_server, tmp_path, ending):
    server, path = start_server(), tmp_path / "t"
    command = [sys.executable, "-m", "ebbcache", "trace", "capture", server.url, path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert "MONITOR" in process.stderr.readline()
        client = server.client()
        client.get("a")
        wait_until(lambda: "cmdstat_strlen" in client.info("commandstats"))
        polls = client.info("commandstats")["cmdstat_info"]["calls"]
        # Each look of ours adds one call of INFO, so any more are the capture's next rounds.
        looks = itertools.count(polls + 3)
        wait_until(lambda: client.info("commandstats")["cmdstat_info"]["calls"] > next(looks))
        process.send_signal(signal.SIGINT) if ending == "ctrl-c" else server.process.kill()
        said = process.stderr.read()
    assert "Wrote 1 requests" in said and ("ended early" in said) == (ending != "ctrl-c")
    assert (process.returncode == 0) == (ending == "ctrl-c") and len(rows_of(path)[0]) == 1


class Workload:
    """Zipf reads of a fixed set of keys, at `RATE` a second of a time that we only imagine."""

    RATE = 0.1
    KEYS = 1500

    def __init__(self, client, exponent):
        self._client, self._random = client, np.random.default_rng(0)
        weights = np.arange(1, self.KEYS + 1) ** -exponent
        self._chances = weights / weights.sum()

    def run(self, reads):
        """Returns the misses."""
        misses = 0
        for names in self._random.choice(self.KEYS, (reads // 20, 20), p=self._chances).tolist():
            names = [f"key:{name}" for name in dict.fromkeys(names)]
            values = self._client.mget(names)
            if missed := [name for name, value in zip(names, values, strict=True) if not value]:
                self._client.mset(dict.fromkeys(missed, b"x" * VALUE_BYTES))
            misses += len(missed)
        return misses


def spread_over(path, span_s):
    records = np.frombuffer(path.read_bytes(), RECORD, offset=len(HEADER)).copy()
    is_request = records["kind"] < Kind.READS
    records["at_s"][is_request] = np.linspace(0, span_s, is_request.sum())
    path.write_bytes(HEADER + records.tobytes())


@pytest.mark.parametrize(("exponent", "miss"), [(1.2, 1e-5), (0.6, 5e-5)])
def test_following_the_advice_never_costs_more(start_server, tmp_path, exponent, miss):
    server = start_server("--maxmemory", 20 * MB, "--maxmemory-policy", "allkeys-lru")
    client = server.client()
    workload = Workload(client, exponent)

    def hourly_cost(size_bytes):
        client.config_set("maxmemory", size_bytes)
        workload.run(20_000)
        misses = workload.run(20_000) / 20_000 * Workload.RATE * 3600
        return size_bytes / 1e9 * 0.1 + misses * miss

    advised = {}
    workload.run(40_000)
    for hours in (1, 6, 72):
        path = tmp_path / f"{hours}.trace"
        with capturing(server.url, path):
            workload.run(round(hours * 3600 * Workload.RATE))
        spread_over(path, hours * 3600)
        prices = f"--set=prices={{billing: usage, memory_gb_hour: 0.1, miss: {miss}}}"
        done = CliRunner().invoke(app, ["advise", str(path), prices, "--json"])
        advised[hours] = json.loads(done.stdout)
    assert [advised[hours]["verdict"] for hours in (1, 6)] == ["too-short"] * 2
    assert advised[72]["verdict"] == "not-worth-it" and advised[72]["now"]["mean_bytes"] == 20 * MB
    size_bytes = advised[72]["best_fixed"]["capacity_bytes"]
    if size_bytes != 20 * MB:
        assert hourly_cost(20 * MB) > hourly_cost(size_bytes)
    assert (size_bytes < 10 * MB) == (exponent > 1)
