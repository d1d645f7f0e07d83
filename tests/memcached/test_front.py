"""What a comparison with memcached cannot show: races, the pool, the policy, users and TLS."""

import asyncio
import re
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme
from pymemcache.client.base import Client

from ebb_policy.batch import Op
from ebb_policy.costs.pricing import Tariff
from ebb_policy.settings import KeyClass, Prices
from ebbcache.config.settings import Settings
from ebbcache.runtime.service import Service
from tests.memcached.peers import Peer, packet
from tests.servers import wait_until


def store(peer, prefix, count):
    keys = [b"%b%d" % (prefix, number) for number in range(count)]
    assert not peer.say(b"\r\n".join(b"set %b 0 0 1 noreply\r\nv" % key for key in keys))
    return keys


def count_found(peer, keys):
    return peer.say(b"get " + b" ".join(keys)).count(b"VALUE ")


def test_concurrent_cas_and_incr_lose_no_update(connect, proxy):
    def work(peer):
        for _ in range(50):
            peer.say(b"incr counted 1")
            while True:
                _, _, _, _, token, value, _ = peer.say(b"gets swapped").split()
                request = b"cas swapped 0 0 3 %b\r\n%03d" % (token, int(value) + 1)
                if peer.say(request) == b"STORED\r\n":
                    break

    peers = [connect(proxy) for _ in range(6)]
    peers[0].text([b"set counted 0 0 1\r\n0", b"set swapped 0 0 1\r\n0"])
    with ThreadPoolExecutor(len(peers)) as threads:
        list(threads.map(work, peers))
    assert peers[0].text([b"mg counted v", b"mg swapped v"]) == [b"VA 3\r\n300\r\n"] * 2


def test_tokens_survive_a_resize_and_a_flush_in_one_is_whole(connect, start_proxy):
    proxy = start_proxy(pool__max_instances=3)
    peer, redis = connect(proxy), proxy.client()
    redis.set("old0", "a Redis client's")
    old = store(peer, b"old", 3000)
    before = peer.say(b"gets " + b" ".join(old))
    assert len(set(re.findall(rb" (\d+)\r\n", before))) == len(old)
    proxy.scale(3)
    assert peer.say(b"gets " + b" ".join(old)) == before

    moved = proxy.status()["proxy"]["moved_keys"]
    redis.execute_command("EBB", "SCALE", 1)
    wait_until(lambda: proxy.status()["proxy"]["moved_keys"] > moved)
    assert peer.say(b"flush_all") == b"OK\r\n"
    new = store(peer, b"new", 100)
    wait_until(lambda: not proxy.status()["resizing"])
    assert (count_found(peer, old), count_found(peer, new)) == (0, 100)
    assert redis.dbsize() == 101 and redis.get("old0") == b"a Redis client's"


def test_a_token_is_the_same_in_every_protocol(connect, proxy):
    token = connect(proxy).binary([packet(1, b"a", b"v", bytes(8))])[0][0][-1]
    replies = connect(proxy).text([b"mg a c", b"gets a"])
    assert replies == [b"HD c%d\r\n" % token, b"VALUE a 0 1 %d\r\nv\r\nEND\r\n" % token]


def test_a_delayed_flush_takes_what_was_set_before_it_is_due(connect, proxy):
    peer = connect(proxy)
    old = [*store(peer, b"old", 499), b"old499"]
    # In one write, so that the second cannot pass while this process waits for a core.
    assert peer.say(b"flush_all 1\r\nset old499 0 0 1\r\nv") == b"OK\r\nSTORED\r\n"
    wait_until(lambda: not count_found(peer, old[:1]))
    new = store(peer, b"new", 20)
    assert not count_found(peer, old)
    assert peer.say(b"append old499 0 0 1\r\nv") == b"NOT_STORED\r\n"
    wait_until(lambda: proxy.client().dbsize() <= 20)
    assert count_found(peer, new) == 20


def test_a_flush_takes_items_from_a_clock_that_runs_ahead(connect, proxy):
    proxy.client().set("~mc:a", b"\1\0" + bytes(4) + (2**63 - 1).to_bytes(8) + b"v")
    replies = connect(proxy).text([b"mg a v", b"flush_all", b"mg a v"])
    assert replies == [b"VA 1\r\nv\r\n", b"OK\r\n", b"EN\r\n"]


@pytest.mark.parametrize(
    ("start", "verb", "delta", "result"),
    [
        (2**64 - 1, b"incr", 1, 0),
        (2**64 - 1, b"incr", 10**10, 10**10 - 1),
        (2**63, b"incr", 2**63 - 1, 2**64 - 1),
        (2**64 - 2, b"decr", 2**63, 2**63 - 2),
        (2**63, b"decr", 2**64 - 1, 0),
    ],
)
def test_counters_wrap_and_floor_in_64_bits(connect, proxy, start, verb, delta, result):
    value = b"%d" % start
    requests = [b"set n 0 0 %d\r\n%b" % (len(value), value), b"%b n %d" % (verb, delta)]
    assert connect(proxy).text(requests) == [b"STORED\r\n", b"%d\r\n" % result]


def test_the_two_fronts_keep_their_keys_apart(connect, proxy):
    peer, redis = connect(proxy), proxy.client()
    redis.mset({"a": "redis", "~mc:foreign": "not an item, though long enough"})
    assert peer.say(b"get a foreign") == b"END\r\n"
    assert peer.say(b"add foreign 0 100 1\r\nv") == b"STORED\r\n"
    assert 0 < redis.ttl("~mc:foreign") <= 100
    redis.flushall()
    redis.script_flush()
    assert peer.say(b"mg foreign") == b"EN\r\n"


def test_meta_flags_that_the_reference_lacks_or_times(connect, proxy):
    script = {
        b"ms a 2 E77 c s\r\nhi": b"HD c77 s2",
        b"mg a h u c": b"HD h0 c77",
        b"mg a h": b"HD h0",
        b"mg a h v": b"VA 2 h1\r\nhi",
        b"mg YQ== b k": b"HD kYQ== b",
        b"md a x C77 E78": b"HD",
        b"mg a s c": b"HD s0 c78",
        b"ms b 1 MA N100\r\nv": b"HD",
        b"ma c N0 J5 T200 t v": b"VA 1 t200\r\n5",
        b"ma c T300 t E9 c": b"HD t300 c9",
    }
    peer = connect(proxy)
    assert peer.text(list(script)) == [reply + b"\r\n" for reply in script.values()]
    assert re.fullmatch(
        rb"ME a exp=-1 la=\d+ cas=78 fetch=yes cls=1 size=60\r\n", peer.say(b"me a")
    )


def test_an_endless_line_or_a_web_request_ends_the_connection(connect, proxy):
    assert connect(proxy).until_closed(b"x" * 20_000) == b"CLIENT_ERROR line too long\r\n"
    assert connect(proxy).until_closed(b"POST / HTTP/1.1\r\n\r\nset a 0 0 1\r\nv\r\n") == b""
    assert connect(proxy).say(b"get a") == b"END\r\n"


@pytest.mark.parametrize("reads", ["error", "miss"])
def test_an_instance_that_is_down_gives_one_reply_a_request(
    connect, start_server, start_proxy, reads
):
    server = start_server()
    pool = {"provisioner": "static", "addresses": [server.url]}
    peer = connect(start_proxy(pool=pool, limits__reads_when_down=reads))
    server.stop()
    replies = peer.text([b"get a b", b"gat 9 a b", b"mg a v", b"set a 0 0 1\r\nv", b"flush_all"])
    expected = [b"END", b"END", b"EN"] if reads == "miss" else [b"SERVER_ERROR"] * 3
    assert [reply.split()[0] for reply in replies] == [*expected, *[b"SERVER_ERROR"] * 2]
    assert all(reply.count(b"\n") == 1 for reply in replies)


def test_classes_match_the_key_as_the_application_wrote_it():
    tariff = Tariff(Prices(), [KeyClass(name="users", pattern="user:*")])
    assert [tariff.class_index(key) for key in (b"user:1", b"~mc:user:1", b"~mc:x")] == [1, 1, 0]


async def test_the_policy_hears_what_happened(tmp_path):
    script = {
        b"get a": [(Op.MISS, 0, 0)],
        b"set a 0 50 1\r\n1": [(Op.WRITE, 15, 50)],
        b"mg a v": [(Op.HIT, 15, 0)],
        b"touch a 70": [(Op.TOUCH, 0, 0), (Op.EXPIRE, 0, 70)],
        b"add a 0 0 1\r\n1": [(Op.TOUCH, 0, 0)],
        b"ma a T80": [(Op.PIN, 15, 80)],
        b"touch a -1": [(Op.TOUCH, 0, 0), (Op.DELETE, 0, 0)],
        b"replace a 0 0 1\r\n1": [],
        b"mg a v N30": [(Op.MISS, 0, 0)],
        b"md a I": [(Op.WRITE, 14, 30)],
        b"flush_all": [(Op.DELETE, 0, 0)],
        b"add a 0 9 1\r\n1": [(Op.PIN, 15, 9)],
    }
    listen = {"redis": None, "memcached": "127.0.0.1:0", "http": None}
    async with Service(Settings(listen=listen, state_dir=tmp_path)) as service:
        heard = []
        service.recorder.consume = lambda batch: heard.extend(batch.rows())
        peer = Peer(int(service.addresses["memcached"].rpartition(":")[2]))
        for request, expected in script.items():
            await asyncio.to_thread(peer.say, request)
            service.recorder.flush()
            assert [(op, size, ttl_s) for _, op, _, size, ttl_s, _ in heard] == expected, request
            heard.clear()
        peer.close()


def test_both_logins_use_the_same_users(connect, start_proxy):
    proxy = start_proxy(auth={"users": [{"name": "app", "password": "open sesame"}]})
    peer = connect(proxy)
    for request, reply in {
        b"get a": b"CLIENT_ERROR unauthenticated",
        b"flush_all": b"CLIENT_ERROR unauthenticated",
        b"set x 0 0 8\r\napp open": b"CLIENT_ERROR authentication failure",
        b"mg a v": b"CLIENT_ERROR unauthenticated",
        b"set x 0 0 15\r\napp open sesame": b"STORED",
        b"get x": b"END",
    }.items():
        peer.socket.sendall(request + b"\r\n")
        assert peer.replies.readline() == reply + b"\r\n"

    assert connect(proxy).until_closed(packet(0, b"a")).endswith(b"Auth failure.")
    peer = connect(proxy)
    peer.socket.sendall(packet(0x20) + packet(0x21, b"PLAIN", b"\0app\0wrong"))
    assert [peer.next_packet()[4] for _ in range(2)] == [b"PLAIN", b"Auth failure."]
    replies = peer.binary([packet(0x21, b"PLAIN", b"\0app\0open sesame"), packet(0, b"a")])
    assert [reply[0][4] for reply in replies] == [b"Authenticated", b"Not found"]
    assert "sesame" not in proxy.log


def test_tls_and_the_item_limit_follow_the_settings(start_proxy, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    proxy = start_proxy(tls__cert_file=f"{tmp_path}/pem", limits__max_item_size="2MiB")
    client = Client(("127.0.0.1", proxy.ports["memcached"]), tls_context=context)
    client.set("a", bytes(1_500_000))
    assert client.get("a") == bytes(1_500_000)
    client.close()
