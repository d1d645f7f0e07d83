"""Write prices and read-write policies, through the real proxy."""

import random
import time

import pytest

from ebb_policy.readwrite.registry import READ_WRITE_POLICIES
from tests.servers import Proxy, key_on, was_given_ttl
from tests.shared import Shared

OK, NIL = b"+OK\r\n", b"$-1\r\n"
SETTINGS = {
    "prices__miss": 2,
    "prices__write": 1,
    "classes": [
        *(
            {"name": name, "pattern": f"{name}:*", "read_write": name}
            for name in READ_WRITE_POLICIES
        ),
        {"name": "dear", "pattern": "dear:*", "write": 7},
    ],
}


@pytest.fixture(scope="module")
def _gated(tmp_path_factory):
    def build(start):
        return start(Proxy, **SETTINGS, pool__min_instances=2, pool__max_instances=2)

    with Shared(tmp_path_factory, build) as shared:
        yield shared


@pytest.fixture
def gated(_gated, request):
    with _gated.lend(request) as proxy:
        yield proxy
        assert proxy.status()["proxy"]["faults"] == 0


def bulk(value):
    return b"$%d\r\n%b\r\n" % (len(str(value)), str(value).encode())


def push_out(wire, key):
    for _ in range(5):
        assert wire.call("SET", key, "old") == OK
    assert wire.call("EXISTS", key) == b":0\r\n"


@pytest.mark.parametrize("policy", READ_WRITE_POLICIES)
def test_writes_push_a_key_out_and_reads_bring_it_back(gated, policy):
    wire, key, before = gated.wire(), f"{policy}:cycle", gated.metrics()
    stored = []
    for value in range(6):
        assert wire.call("SET", key, value) == OK
        stored.append(wire.call("EXISTS", key) == b":1\r\n")
    write_hits = 2 if "ski" in policy else 3
    assert stored == [True] * write_hits + [False] * (6 - write_hits)

    assert wire.call("GET", key) == NIL
    sent_s = time.time()
    assert wire.call("SET", key, "fill", "EX", 500) == OK
    assert wire.call("GET", key) == bulk("fill")
    assert was_given_ttl(wire.call("PEXPIRETIME", key), 500, sent_s)
    assert wire.call("SET", key, "new") == OK
    assert wire.call("GET", key) == bulk("new")

    grown = {name: value - before.get(name, 0) for name, value in gated.metrics().items()}
    assert grown["ebbcache_dropped_writes_total"] == 6 - write_hits
    assert grown["ebbcache_write_hits_total"] == write_hits + 1
    assert grown[f"ebbcache_class_write_cost_total:{policy}"] == write_hits + 1
    assert grown["ebbcache_cost_total"] == pytest.approx(2 + write_hits + 1, abs=0.01)


def test_a_class_that_has_not_opted_in_pays_and_keeps_its_writes(gated):
    wire = gated.wire()
    assert {wire.call("SET", "dear:a", value) for value in range(6)} == {OK}
    assert wire.call("GET", "dear:a") == bulk(5)
    assert gated.metrics()["ebbcache_class_write_cost_total:dear"] == 5 * 7


@pytest.mark.parametrize(
    "line",
    ["SET K v EX 9", "set K v pxat 99999999999999", "SET K v KEEPTTL", "SETEX K 9 v", "MSET K v"],
)
def test_each_form_of_plain_write_is_dropped(gated, line):
    wire, key = gated.wire(), "rw-ski:" + line.replace(" ", "_")
    push_out(wire, key)
    assert wire.pipeline(line.replace(" K ", f" {key} "), f"EXISTS {key}") == [OK, b":0\r\n"]


@pytest.mark.parametrize(
    "lines",
    [
        "SET K v NX, SET K w, SET K x, SET K y, SET K z, GET K",
        "INCR K, SET K 5, SET K 6, SET K 7, SET K 8, INCR K",
        "SET K v GET, SET K w XX, SET K x XX GET, GET K",
        "MULTI, SET K v, GET K, EXEC",
        "SET K v EX 0, SET K v EX 01, SET K v EX, SET K v PX x, SETEX K -1 v, MSET K v K",
        "SET K v EX 99999999999999999, SET K v EX 5 KEEPTTL",
    ],
)
def test_other_writes_to_an_out_key_are_answered_as_by_a_plain_server(gated, proxy, lines):
    wire, key = gated.wire(), "rw-ski:" + lines.replace(" ", "_").replace(",", "")
    push_out(wire, key)
    lines = [" ".join(key if w == "K" else w for w in line.split()) for line in lines.split(",")]
    assert wire.pipeline(*lines) == proxy.wire().pipeline(*lines)


def test_mset_is_dropped_only_if_all_its_keys_are_out(gated):
    wire = gated.wire()
    first, second = (key_on(shard, 2, "rw-ski:many") for shard in (0, 1))
    push_out(wire, first)
    push_out(wire, second)
    assert wire.call("MSET", first, 1, second, 2) == OK
    assert wire.call("EXISTS", first, second) == b":0\r\n"
    assert wire.call("MSET", first, 1, "other", 2) == OK
    assert wire.call("EXISTS", first, "other") == b":2\r\n"


def test_a_write_to_an_out_key_still_fails_a_watcher(gated):
    writer, watcher = gated.wire(), gated.wire()
    push_out(writer, "rw-ski:watched")
    assert watcher.call("WATCH", "rw-ski:watched") == OK
    assert writer.call("SET", "rw-ski:watched", 1) == OK
    assert watcher.pipeline("MULTI", "PING", "EXEC")[-1] == b"*-1\r\n"


def test_a_read_gets_the_last_write_or_nothing(gated):
    rng, wire, last, seen = random.Random(0), gated.wire(), {}, set()
    keys = [f"{name}:random{number}" for name in READ_WRITE_POLICIES for number in range(2)]
    for turn in range(300):
        steps = [(rng.choice(keys), rng.random() < 0.7) for _ in range(rng.randint(1, 8))]
        lines = [f"SET {k} {turn}.{at}" if w else f"GET {k}" for at, (k, w) in enumerate(steps)]
        for at, ((key, writes), reply) in enumerate(zip(steps, wire.pipeline(*lines), strict=True)):
            if writes:
                assert reply == OK
                last[key] = bulk(f"{turn}.{at}")
            elif key in last:
                assert reply in (NIL, last[key])
                seen.add(reply == NIL)
    assert seen == {True, False}


def test_observe_mode_drops_nothing(start_proxy):
    proxy = start_proxy(**SETTINGS, scaler__mode="observe")
    wire = proxy.wire()
    assert {wire.call("SET", "rw-ski:a", value) for value in range(6)} == {OK}
    assert wire.call("GET", "rw-ski:a") == bulk(5)
    assert proxy.status()["cost"]["write"] == 5
