"""Eviction by policy takes only cache entries, and never shows in a TTL."""

import pytest

T0 = 1_700_000_000
VALUE = b"x" * 10_000
YEAR_S = 365 * 86_400
# A 10 KB value breaks even after about 10 seconds.
CHEAP_MISSES = {
    "clock": "replay",
    "pool__instance_memory": "8MB",
    "prices__memory_gb_hour": 3.6,
    "prices__miss": 1e-7,
}


def at(client, offset_s):
    client.execute_command("EBB", "CLOCK", T0 + offset_s)


def fill(client, names):
    for start in range(0, len(names), 10):
        group = names[start : start + 10]
        client.mget(group)
        client.mset(dict.fromkeys(group, VALUE))


@pytest.mark.parametrize("billing", ["instance", "usage"])
def test_heavy_eviction_takes_only_what_it_may(start_proxy, billing):
    proxy = start_proxy(
        **CHEAP_MISSES,
        prices__billing=billing,
        pool__min_instances=3,
        pool__max_instances=3,
        classes=[
            {"name": "sessions", "pattern": "session:*", "keep": True},
            {"name": "pages", "pattern": "page:*", "manage_all": True},
        ],
    )
    client = proxy.client()
    at(client, 0)
    client.set("lock", VALUE, nx=True, ex=YEAR_S)
    client.incrby("counter", 7)
    client.rpush("list", VALUE, "last")
    fill(client, ["session:1", "entry"])
    client.hset("page:hash", "body", VALUE)
    client.set("page:lock", VALUE, nx=True)

    for round_ in range(20):
        at(client, 600 * (round_ + 1))
        fill(client, [f"{round_}:{number}" for number in range(300)])

    assert proxy.status()["evictions"] > 3000
    assert [proxy.instance(shard).info()["evicted_keys"] for shard in range(3)] == [0, 0, 0]
    assert client.exists("entry", "page:hash", "page:lock") == 0
    assert client.mget("lock", "counter", "session:1") == [VALUE, b"7", VALUE]
    assert client.lrange("list", 0, -1) == [VALUE, b"last"]
    assert YEAR_S - 600 < client.ttl("lock") <= YEAR_S
    # Counted by the servers, since a key can be evicted between a SCAN and its TTL.
    infos = [proxy.instance(shard).info() for shard in range(3)]
    assert sum(info.get("db0", {}).get("expires", 0) for info in infos) == 1
    assert [info["expired_keys"] for info in infos] == [0, 0, 0]


def test_ttl_commands_see_no_deadline(start_proxy):
    client = start_proxy(**CHEAP_MISSES, prices__billing="usage").client()
    at(client, 0)
    fill(client, ["entry"])
    assert client.ttl("entry") == -1
    assert not client.persist("entry")
    assert not client.expire("entry", YEAR_S, xx=True)
    assert client.expire("entry", YEAR_S, nx=True)
    assert client.ttl("entry") > YEAR_S - 600
    assert client.persist("entry")
    at(client, 3600)
    assert client.ttl("entry") == -2


def test_a_write_that_is_no_fill_gets_its_break_even_time(start_proxy):
    short_ttls = {"policy__name": "sa-ttl", "policy__sa_start_ttl": 1}
    client = start_proxy(**CHEAP_MISSES, **short_ttls, prices__billing="usage").client()
    at(client, 0)
    fill(client, ["filled"])
    client.set("written", VALUE)
    at(client, 9)
    assert client.keys() == [b"written"]
    at(client, 60)
    assert client.keys() == []


def test_nothing_is_evicted_within_min_ttl_of_its_last_use(start_proxy):
    client = start_proxy(**CHEAP_MISSES, prices__billing="usage", policy__min_ttl=1000).client()
    at(client, 0)
    fill(client, ["read", "unread"])
    at(client, 999)
    assert client.get("read") == VALUE
    assert client.dbsize() == 2
    at(client, 1998)
    assert client.keys() == [b"read"]
