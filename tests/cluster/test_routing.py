"""The proxy over a cluster whose slots the tests hold half moved."""

import itertools
import re
import signal
import socket

import pytest

from ebb_policy.slots import key_slot
from ebb_scaler.backend.keys import SHARED_KEYS
from tests.cluster.rig import Cluster
from tests.servers import Proxy, wait_until
from tests.shared import Shared

OK, NIL, QUEUED, ABORTED = b"+OK\r\n", b"$-1\r\n", b"+QUEUED\r\n", b"*-1\r\n"
_tags = (f"tag{number}" for number in itertools.count())


def bulk(text):
    return b"$%d\r\n%b\r\n" % (len(text), text.encode())


def array(*replies):
    return b"*%d\r\n%b" % (len(replies), b"".join(replies))


@pytest.fixture(scope="module")
def _rig(tmp_path_factory):
    def build(start):
        cluster = start(Cluster, password="secret", timeout_ms=15_000)
        pools = [{"provisioner": "static", "addresses": [url]} for url in cluster.urls[:2]]
        return cluster, [start(Proxy, "--role", "proxy", pool=pool) for pool in pools]

    with Shared(tmp_path_factory, build) as shared:
        yield shared


@pytest.fixture
def rig(_rig, request):
    with _rig.lend(request) as rig:
        yield rig


@pytest.fixture
def cluster(rig):
    return rig[0]


@pytest.fixture
def proxies(rig):
    return rig[1]


@pytest.fixture
def proxy(proxies):
    assert proxies[0].wire().call("FLUSHALL") == OK
    yield proxies[0]
    for each in proxies:
        each.close_clients()


class Move:
    """Of the slot of `{tag}`."""

    def __init__(self, cluster, tag=None):
        self.cluster, self.tag = cluster, "{" + (tag or next(_tags)) + "}"
        self.slot = key_slot(self.tag.encode())
        self.source = cluster.owner(self.slot)
        self.target = next(node for node in cluster.nodes if node is not self.source)
        self.under_way = False

    def begin(self, *names):
        self.cluster.begin_move(self.slot, self.target)
        self.under_way = True
        if names:
            self.cluster.move_keys(self.source, self.target, *(self.tag + n for n in names))

    def finish(self):
        if self.under_way:
            self.cluster.finish_move(self.slot, self.source, self.target)
        self.under_way = False

    def lines(self, *lines):
        return [line.replace("@", self.tag) for line in lines]


@pytest.fixture
def move(cluster, request):
    move = Move(cluster, getattr(request, "param", None))
    yield move
    move.finish()
    # The next move must not begin on a node that has yet to hear of this one's epoch.
    wait_until(lambda: cluster.agrees_on(move.slot, cluster.owner(move.slot)))


def refusals(node, kind):
    found = re.search(rf"errorstat_{kind}:count=(\d+)", node.call("INFO", "errorstats").decode())
    return int(found[1]) if found else 0


def blocked(node):
    return b"blocked_clients:0" not in node.call("INFO", "clients")


def test_commands_with_many_keys_are_split_by_slot(proxy, cluster):
    client, values = proxy.client(), {f"k{n}": b"%d" % n for n in range(300)}
    assert client.mset(values)
    assert client.mget([*values, "absent"]) == [*values.values(), None]
    assert all(node.call("DBSIZE") for node in cluster.nodes)
    assert (client.dbsize(), client.exists(*values), client.delete(*values)) == (300, 300, 300)


def test_it_looks_like_one_server_with_one_database(proxy):
    client, wire = proxy.client(), proxy.wire()
    assert client.info()["server_mode"] == "standalone"
    assert client.info("cluster")["cluster_enabled"] == 0
    assert b"standalone" in wire.call("HELLO")
    assert wire.call("SELECT", 0) == OK
    assert b"only database 0" in wire.call("SELECT", 1)
    assert b"'SSUBSCRIBE' is not supported" in wire.call("SSUBSCRIBE", "news")


def test_a_pipeline_keeps_its_order_through_ask_and_moved(proxy, move):
    client, count = proxy.client(), itertools.count(1)

    def check():
        pipeline = client.pipeline(transaction=False)
        for _ in range(300):
            pipeline.incr(move.tag)
        assert pipeline.execute() == list(itertools.islice(count, 300))

    check()
    asked = refusals(move.source, "ASK")
    move.begin("")
    check()
    assert refusals(move.source, "ASK") > asked
    move.finish()
    check()

    def goes_straight_there():
        moved = refusals(move.source, "MOVED")
        check()
        return refusals(move.source, "MOVED") == moved

    wait_until(goes_straight_there)


def test_a_half_moved_slot_is_served_key_by_key_and_nothing_overtakes(proxy, move):
    wire = proxy.wire()
    wire.pipeline(*move.lines("MSET @a 1 @b 1"))
    move.begin("b")
    lines = move.lines("MSET @a 2 @b 2", "SET @a 3", "MGET @a @b @c", "DEL @a @b @c", "GET @a")
    assert wire.pipeline(*lines) == [OK, OK, array(bulk("3"), bulk("2"), NIL), b":2\r\n", NIL]


@pytest.mark.parametrize(
    ("lines", "replies"),
    [
        (["RENAME @a @b", "SET @a 3"], [OK, OK]),
        (
            ["MULTI", "GETDEL @a", "SET @b 1", "EXEC", "SET @a 3"],
            [OK, QUEUED, QUEUED, array(bulk("1"), OK), OK],
        ),
    ],
)
def test_what_cannot_be_split_waits_for_the_slot(proxy, move, lines, replies):
    wire = proxy.wire()
    wire.pipeline(*move.lines("MSET @a 1 @b 2"))
    move.begin("b")
    before = refusals(move.source, "TRYAGAIN") + refusals(move.source, "ASK")
    wire.socket.sendall("".join(f"{line}\r\n" for line in move.lines(*lines)).encode())
    wait_until(
        lambda: refusals(move.source, "TRYAGAIN") + refusals(move.source, "ASK") > before + 1
    )
    move.finish()
    assert [wire.read() for _ in lines] == replies
    assert wire.pipeline(*move.lines("MGET @a @b")) == [array(bulk("3"), bulk("1"))]


def test_msetex_follows_a_slot_though_valkey_does_not_redirect_it(proxy, move):
    move.begin()
    move.finish()
    replies = proxy.wire().pipeline(*move.lines("MSETEX 2 @a 1 @b 2", "MGET @a @b"))
    assert replies == [b":1\r\n", array(bulk("1"), bulk("2"))]


def test_asking_reaches_past_a_script_load_and_through_a_transaction(proxy, move):
    client = proxy.client()
    sha = client.script_load(f"return redis.call('INCR', KEYS[1]) -- {move.tag}")
    move.target.call("SCRIPT", "FLUSH")
    move.begin()
    assert client.evalsha(sha, 1, move.tag) == 1
    transaction = client.pipeline().evalsha(sha, 1, move.tag).set("elsewhere", 1).incr(move.tag)
    assert transaction.execute() == [2, True, 3]


def test_a_script_finds_a_key_that_its_transaction_deleted(proxy, move):
    def refused():
        return sum(refusals(move.source, kind) for kind in ("TRYAGAIN", "ERR"))

    wire, script = proxy.wire(), "return(redis.call('INCR',KEYS[1]))"
    wire.pipeline(*move.lines("SET @a 7"))
    move.begin()
    before = refused()
    for line in move.lines("MULTI", "DEL @a", f"EVAL {script} 1 @a", "EXEC"):
        wire.send(*line.split())
    wait_until(lambda: refused() > before)
    move.finish()
    assert [wire.read() for _ in range(4)][-1] == array(b":1\r\n", b":1\r\n")


def test_a_redirect_out_of_the_cluster_is_not_followed(proxy, start_server):
    stranger = start_server()
    script = f"return redis.error_reply('MOVED {key_slot(b'k')} 127.0.0.1:{stranger.port}')"
    watcher = stranger.client()
    connections = watcher.info()["total_connections_received"]
    assert b"not in the cluster" in proxy.wire().call("EVAL", script, 1, "k")
    assert watcher.info()["total_connections_received"] == connections


def test_redirects_in_a_circle_end_in_an_error(proxy, move):
    move.source.call("CLUSTER", "SETSLOT", move.slot, "MIGRATING", move.target.id)
    reply = proxy.wire().call("GET", move.tag)
    move.source.call("CLUSTER", "SETSLOT", move.slot, "STABLE")
    assert b"disagree on slot" in reply


@pytest.mark.parametrize("when", ["never", "before", "after", "wholly"])
@pytest.mark.parametrize("writes", [["SET @a 1"], ["SET @a 1", "SET b 1"], ["SET b 1"], []])
def test_watch_sees_another_proxys_write_wherever_the_key_goes(proxy, proxies, move, when, writes):
    wire = proxy.wire()
    if when == "before":
        move.begin()
    assert wire.pipeline(*move.lines("WATCH @a")) == [OK]
    if when in ("after", "wholly"):
        move.begin()
    assert proxies[1].wire().pipeline(*move.lines("SET @a theirs")) == [OK]
    if when == "wholly":
        move.finish()
    assert wire.pipeline("MULTI", *move.lines(*writes), "EXEC")[-1] == ABORTED
    assert wire.pipeline(*move.lines("MGET @a b")) == [array(bulk("theirs"), NIL)]
    again = move.lines("WATCH @a c", "MULTI", *writes, "EXEC")
    assert wire.pipeline(*again)[-1] == array(*[OK] * len(writes))


def test_a_blocked_client_follows_its_slot(proxy, move):
    wire = proxy.wire()
    wire.send("BLPOP", move.tag, 0)
    wait_until(lambda: blocked(move.source))
    move.begin()
    move.finish()
    wait_until(lambda: blocked(move.target))
    proxy.client().rpush(move.tag, "job")
    assert wire.read() == array(bulk(move.tag), bulk("job"))


def test_a_subscriber_hears_each_message_once(proxy, proxies):
    wire = proxy.wire()
    wire.call("SUBSCRIBE", "news")
    for text in ("one", "two"):
        proxies[1].client().publish("news", text)
        assert wire.read() == array(bulk("message"), bulk("news"), bulk(text))


def test_a_scan_across_proxies_finds_a_key_that_moves_behind_it(proxy, proxies, cluster, move):
    first, *_, last = sorted(cluster.nodes, key=lambda node: node.id)
    cluster.move(move.slot, last)
    wait_until(lambda: cluster.agrees_on(move.slot, last))
    clients = itertools.cycle([each.client() for each in proxies])
    keys = {move.tag.encode(), *(b"k%d" % n for n in range(100))}
    next(clients).mset(dict.fromkeys(keys, 1))
    for each in proxies:
        list(each.client().scan_iter(count=1000))
    cursor, page = next(clients).scan(0, count=1000)
    assert move.tag.encode() not in page
    move.source, move.target = last, first
    move.begin("")
    found = set(page)
    while cursor:
        assert cursor < 2**64
        cursor, page = next(clients).scan(cursor, count=1000)
        found.update(page)
    assert found == keys


def test_shared_keys_are_not_listed_or_counted(proxy):
    client = proxy.client()
    client.set(SHARED_KEYS["plan"], "{}")
    client.set(SHARED_KEYS["lease"], "x", ex=100)
    assert (client.dbsize(), client.randomkey(), client.info("keyspace")) == (0, None, {})
    client.set("{ebbcache}mine", 1)
    assert client.keys() == list(client.scan_iter()) == [client.randomkey()] == [b"{ebbcache}mine"]
    counts = client.info("keyspace")["db0"]
    assert (client.dbsize(), counts["keys"], counts["expires"]) == (1, 1, 0)


@pytest.mark.parametrize("move", ["ebbcache"], indirect=True)
@pytest.mark.parametrize(
    ("port", "question", "answer"),
    [
        ("redis", b"DBSIZE\r\nECHO END\r\n", b":3\r\n"),
        ("redis", b"INFO keyspace\r\nECHO END\r\n", b"db0:keys=3,"),
        ("memcached", b"stats\r\n", b"STAT curr_items 3\r\n"),
    ],
    ids=["dbsize", "info", "stats"],
)
def test_a_count_is_right_when_a_shared_key_goes_during_it(proxy, move, port, question, answer):
    source = move.source.client(password=move.source.password)

    def looks():
        stats = source.info("commandstats").get("cmdstat_pttl")
        return stats["calls"] + stats["rejected_calls"] if stats else 0

    proxy.client().mset({"a": 1, "b": 2, "c": 3, SHARED_KEYS["plan"]: "{}"})
    move.begin()
    expected = looks() + len(SHARED_KEYS)
    with socket.create_connection(("127.0.0.1", proxy.ports[port]), timeout=30) as peer:
        # The look for absent shared keys is sent on to the target, which holds the count up.
        move.target.process.send_signal(signal.SIGSTOP)
        try:
            peer.sendall(question)
            wait_until(lambda: looks() >= expected)
            assert move.source.call("DEL", SHARED_KEYS["plan"]) == 1
        finally:
            move.target.process.send_signal(signal.SIGCONT)
        reply = b""
        while not reply.endswith(b"END\r\n"):
            reply += peer.recv(4096)
    assert answer in reply


def test_memcached_clients_keep_their_order_in_a_half_moved_slot(proxy, move):
    def talk(request, end):
        peer.sendall(request.replace("@", move.tag).encode())
        reply = b""
        while not reply.endswith(end):
            reply += peer.recv(4096)
        return reply.decode().replace(move.tag, "@")

    with socket.create_connection(("127.0.0.1", proxy.ports["memcached"]), timeout=30) as peer:
        talk("set @a 0 0 1\r\n1\r\nset @b 0 0 1\r\n2\r\nmn\r\n", b"MN\r\n")
        talk("".join(f"set {n} 0 0 1\r\nv\r\n" for n in range(50)) + "mn\r\n", b"MN\r\n")
        assert "STAT curr_items 52\r\n" in talk("stats\r\n", b"END\r\n")
        move.begin()
        [stored] = move.source.call("KEYS", "*}b")
        move.cluster.move_keys(move.source, move.target, stored)
        reply = talk("get @a @b\r\nincr @a 5\r\nincr @b 5\r\nflush_all\r\n", b"OK\r\n")
        assert reply == "VALUE @a 0 1\r\n1\r\nVALUE @b 0 1\r\n2\r\nEND\r\n6\r\n7\r\nOK\r\n"
    assert proxy.client().dbsize() == 0
