import pytest

from ebb_proxy.backends.fills import Fill, Fills
from ebb_proxy.commands.table import COMMANDS
from ebb_proxy.resp.frame import encode
from ebb_proxy.transport.request import Sink, make_request
from tests.servers import wait_until

OLD = b"$3\r\nold\r\n"
DELETE = "redis.call('del',{})"


@pytest.mark.parametrize(
    ("writes", "left"),
    [
        (["SET web:{a} new"], b"new"),
        (["DEL web:{a}"], None),
        (["UNLINK x y web:{a}"], None),
        (["SET web:{a} new", "GETDEL web:{a}"], None),
        (["EXPIRE web:{a} 0"], None),
        (["FLUSHDB"], None),
        (["FLUSHALL"], None),
        (["MULTI", "DEL x y web:{a}", "EXEC"], None),
        (["MULTI", "FLUSHDB", "EXEC"], None),
        (["WATCH x y z", "MULTI", "DEL web:{a}", "EXEC"], None),
        (["SELECT 1", "MULTI", "SELECT 0", "DEL web:{a}", "EXEC"], None),
        (["EVAL " + DELETE.format("KEYS[1]") + " 1 web:{a}"], None),
        (["EVAL " + DELETE.format("'web:{a}'") + " 1 {a}"], None),
        (["EVAL " + DELETE.format("'web:{a}'") + " 0"], None),
        (["EXISTS web:{a}", "DEL x", "MULTI", "GET web:{a}", "EXEC", "EVAL return 1 x"], b"old"),
    ],
    ids=str,
)
def test_a_write_during_a_fetch_wins(cache, web, writes, left):
    web.put("%7Ba%7D", b"old")
    reader, writer = cache.wire(), cache.wire(3)
    with web.held():
        reader.send("GET", "web:{a}")
        web.wait_for(1)
        assert not any(reply.startswith(b"-") for reply in writer.pipeline(*writes))
    assert reader.read() == OLD
    assert cache.client().getdel("web:{a}") == left


def test_a_read_after_a_delete_does_not_join_the_earlier_fetch(cache, web):
    before = cache.metrics()["ebbcache_class_miss_cost_total:web"]
    web.put("a", b"old")
    early, late = cache.wire(), cache.wire()
    with web.held():
        early.send("GET", "web:a")
        web.wait_for(1)
        web.put("a", b"new")
        late.call("DEL", "web:a")
        late.send("GET", "web:a")
        web.wait_for(2)
    assert (early.read(), late.read()) == (OLD, b"$3\r\nnew\r\n")
    assert cache.client().get("web:a") == b"new"
    assert cache.metrics()["ebbcache_class_miss_cost_total:web"] - before == pytest.approx(2.006)


def test_a_short_delete_cannot_pass_a_long_store_on_another_connection(cache, web):
    web.put("a", bytes(16_000_000))
    reader, writer = cache.wire(), cache.wire(3)
    instances = [cache.instance(shard) for shard in range(2)]
    for _ in range(3):
        reader.send("GET", "big:a")
        # Once the store has begun to arrive, or has arrived.
        wait_until(
            lambda: any(
                each.exists("big:a") or any(int(c["qbuf"]) > 10**5 for c in each.client_list())
                for each in instances
            )
        )
        writer.call("DEL", "big:a")
        assert len(reader.read()) > 16_000_000
        assert writer.call("EXISTS", "big:a") == b":0\r\n"


def test_a_write_waits_for_a_store_on_the_wire():
    class Gate:
        releases = 0

        def release(self):
            self.releases += 1

    fills, fill, gate = Fills(), Fill(0, b"k"), Gate()
    delete = make_request(encode([b"DEL", b"k"]), COMMANDS[b"del"], 0, 3, Sink())
    fills.open(fill)
    fills.sending(make_request(encode([b"SET", b"k", b"v"]), COMMANDS[b"set"], 0, 2, fill), gate)
    assert not fills.make_way(delete, gate)
    fills.close(fill)
    assert gate.releases == 1
    assert fills.make_way(delete, gate)


def test_fetches_and_writes_follow_a_resize(cache, web):
    keys = [f"web:{number}" for number in range(30)]
    for number in range(30):
        web.put(number, b"old")
    reader, client = cache.wire(), cache.client()
    with web.held():
        reader.send("MGET", *keys)
        web.wait_for(30)
        client.delete(*keys[:5])
        client.mset(dict.fromkeys(keys[5:10], "new"))
        cache.scale(3)
        client.delete(*keys[10:15])
    assert reader.read() == b"*30\r\n" + OLD * 30
    cache.scale(2)
    left = [client.getdel(key) for key in keys]
    assert left == [None] * 5 + [b"new"] * 5 + [None] * 5 + [b"old"] * 15
