import json
import random
import socket
import subprocess
import sys
import time
from collections import OrderedDict
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
import redis

from ebb_policy.batch import Op
from ebb_policy.settings import Prices
from ebb_replay.chunk import Chunk
from ebb_replay.live.cache_aside import PIPELINE_BYTES, CacheAside
from ebb_replay.live.connection import Endpoint, ReplayError, parse_endpoint
from ebb_replay.live.run import Options, replay
from ebb_scaler.provisioners.local import find_server
from ebbcache.display.replay import watch
from ebbcache.display.terminal import plain_console
from tests.servers import wait_until

PRICES = Prices(memory_gb_hour=2, miss=0.5, miss_per_gb=1000)


def trace_of(*rows):
    at_s, keys, sizes = zip(*rows, strict=True)
    return [Chunk(np.array(at_s, float), pa.array(keys, pa.binary()), np.array(sizes))]


def listens(path):
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


@pytest.fixture
def plain(tmp_path_factory):
    """A real server of 8 MB, and a client of it."""
    path = tmp_path_factory.mktemp("plain") / "s"
    options = ["--port", "0", "--unixsocket", path, "--save", "", "--maxmemory", "8000000"]
    with subprocess.Popen([find_server(None), *options], stdout=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: listens(path))
            with redis.Redis(unix_socket_path=str(path)) as client:
                yield Endpoint(path=str(path)), client
        finally:
            server.kill()


class ModelCache:
    """An LRU cache that records the pipelines it is sent."""

    def __init__(self, capacity_keys):
        self.capacity_keys = capacity_keys
        self.stored = OrderedDict()
        self.pipelines = []

    def exchange(self, fills, keys):
        self.pipelines.append((fills, keys))
        for key, size, _ in fills:
            self.stored[key] = size
            if len(self.stored) > self.capacity_keys:
                self.stored.popitem(last=False)
        for key in keys:
            if key in self.stored:
                self.stored.move_to_end(key)
        return [key in self.stored for key in keys]


def run_model(capacity_keys, one_at_a_time):
    draws = random.Random(1)
    cache = ModelCache(capacity_keys)
    client = CacheAside(cache)
    for _ in range(20_000):
        client.request(b"%d" % int(5000 ** draws.random()), 5000)
        if one_at_a_time:
            client.drain()
    client.drain()
    return client, cache


@pytest.mark.parametrize(("capacity_keys", "tolerance"), [(0, 0), (1000, 0.002), (10**6, 0)])
def test_pipelining_sees_what_one_request_at_a_time_sees(capacity_keys, tolerance):
    client, cache = run_model(capacity_keys, one_at_a_time=False)
    patient, _ = run_model(capacity_keys, one_at_a_time=True)
    assert client.hits + client.misses == 20_000
    assert client.misses == pytest.approx(patient.misses, rel=tolerance)
    assert sum(len(fills) for fills, _ in cache.pipelines) == client.misses
    assert len(cache.pipelines) < 4000
    assert max(len(keys) for _, keys in cache.pipelines) * 5000 <= PIPELINE_BYTES


def test_costs_on_plain_redis_can_be_worked_by_hand(plain):
    endpoint, client = plain
    odd = b"b \r\n\xff"
    rows = [(5, b"a", 2000), (5, b"a", 2000), (6, odd, 1_200_000), (7, b"z", 0), (7205, odd, 9)]
    outcome = replay(trace_of(*rows), endpoint, Options(size_scale=0.5, prices=PRICES))
    assert [len(client.get(key)) for key in (b"a", odd, b"z")] == [1000, 600_000, 0]
    assert (outcome.hits, outcome.misses, outcome.instance_hours) == (2, 3, 2)
    assert outcome.miss_cost == pytest.approx(3 * 0.5 + 0.601)
    assert outcome.total_cost == pytest.approx(2.101 + 0.008 * 2 * 2)


def test_writes_deletes_and_ttls_are_sent_and_ttls_follow_the_trace(plain):
    endpoint, client = plain
    *columns, ops, ttls = zip(
        (0, b"a", 5, Op.READ, 0),  # a miss, whose fill must not overtake the write
        (0, b"a", 7, Op.WRITE, 9000),
        (0, b"b", 1, Op.WRITE, 0),
        (0, b"b", 0, Op.DELETE, 0),
        (0, b"b", 2, Op.READ, 100),
        (99, b"b", 2, Op.READ, 0),  # a hit
        (101, b"b", 3, Op.READ, 0),
        (101, b"a", 7, Op.READ, 0),  # a hit
        strict=True,
    )
    [chunk] = trace_of(*zip(*columns, strict=True))
    chunk = replace(chunk, ops=np.array(ops, np.uint8), ttl_s=np.array(ttls, np.float32))
    outcome = replay([chunk], endpoint, Options())
    assert (outcome.hits, outcome.misses, outcome.writes, outcome.deletes) == (2, 3, 2, 1)
    assert (client.strlen("a"), client.strlen("b"), client.ttl("b")) == (7, 3, -1)
    assert 8000 < client.ttl("a") <= 9000


def test_rent_needs_a_size_or_usage_billing(plain):
    endpoint, client = plain
    client.config_set("maxmemory", 0)
    trace = trace_of((0, b"a", 20_000_000), (3600, b"b", 1))
    with pytest.raises(ReplayError, match="no maxmemory"):
        replay(trace, endpoint, Options())
    assert replay(trace, endpoint, Options(memory_bytes=10**9)).gb_hours == pytest.approx(1)
    usage = replay(trace, endpoint, Options(prices=Prices(billing="usage")))
    assert 0.02 < usage.gb_hours < 0.03


def test_a_write_that_does_not_fit_is_counted(plain):
    outcome = replay(trace_of((0, b"a", 9_000_000), (1, b"a", 9_000_000)), plain[0], Options())
    assert (outcome.misses, outcome.refused_fills) == (2, 2)


def test_a_cache_that_is_already_warm_is_pointed_out(plain):
    trace = trace_of((0, b"a", 1), (1, b"b", 1))
    assert replay(trace, plain[0], Options()).warnings == []
    [warning] = replay(trace, plain[0], Options()).warnings
    assert "not empty at the start (keys: 2)" in warning


@pytest.mark.parametrize(("clock", "times"), [("wall", 1), ("replay", 0)])
def test_the_wrong_clock_is_pointed_out_as_the_replay_begins(start_proxy, capsys, clock, times):
    endpoint = Endpoint("127.0.0.1", start_proxy(clock=clock).port)
    with watch(plain_console()) as show:
        outcome = replay(trace_of((0, b"a", 1), (600, b"b", 1)), endpoint, Options(), show)
    shown = capsys.readouterr().out
    assert shown.count("wall clock") == len(outcome.warnings) == times
    assert shown.startswith("The server runs on the wall clock") == bool(times)


def test_speed_holds_requests_back(plain, monkeypatch):
    waits_s = []
    monkeypatch.setattr(time, "monotonic", lambda: sum(waits_s))
    monkeypatch.setattr(time, "sleep", waits_s.append)
    replay(trace_of((0, b"a", 1), (100, b"b", 1), (400, b"c", 1)), plain[0], Options(speed=10))
    assert waits_s == [10, 30]


def test_an_error_reply_is_not_taken_for_a_hit(plain):
    endpoint, client = plain
    client.lpush("a", 1)
    with pytest.raises(ReplayError, match="WRONGTYPE"):
        replay(trace_of((0, b"a", 1)), endpoint, Options())


@pytest.mark.parametrize(
    "address",
    ["redis://:hunter2/x@localhost", "http://:hunter2@localhost", "redis://u:hunter2", ":hunter2@"],
)
def test_a_bad_address_is_not_repeated(address):
    with pytest.raises(ReplayError) as caught:
        parse_endpoint(address)
    assert "hunter2" not in str(caught.value)


def test_an_address_carries_credentials_and_a_database():
    endpoint = parse_endpoint("rediss://me:p%40ss@[::1]:7000/3")
    assert endpoint == Endpoint("::1", 7000, tls=True, username="me", password="p@ss", db=3)
    assert "p@ss" not in f"{endpoint} {endpoint!r}"


def ebbcache(*arguments):
    command = [sys.executable, "-m", "ebbcache", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_commands_generate_and_replay_without_showing_the_password(plain, tmp_path):
    endpoint, client = plain
    client.config_set("requirepass", "hunter2")
    path = tmp_path / "t.csv"
    assert ebbcache("trace", "generate", path, "--requests", 500).returncode == 0
    assert "exists" in ebbcache("trace", "generate", path).stderr
    distinct = len({line.split(",")[1] for line in path.read_text().splitlines()[1:]})

    def run(password, *flags):
        address = f"unix://:{password}@{endpoint.path}"
        done = ebbcache("replay", path, "--address", address, "--size-scale", 0.001, *flags)
        assert "hunter" not in done.stdout + done.stderr
        return done

    assert "did not accept" in run("hunter3").stderr
    result = json.loads(run("hunter2", "--json").stdout)
    assert (result["requests"], result["misses"]) == (500, distinct)
    assert "100.0% were hits" in run("hunter2").stdout
