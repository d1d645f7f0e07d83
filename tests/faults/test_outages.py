"""Instances that go silent, come back or move, and a proxy that is told to stop."""

import asyncio
import socket
import threading

import pytest
import redis.asyncio

from ebbcache.config.settings import Settings
from ebbcache.runtime.service import Service
from tests.faults.pools import TIMEOUT_S, frozen
from tests.servers import key_on, wait_until
from tests.wire import command

A, B = key_on(0, 2), key_on(1, 2)
OK = b"+OK\r\n"
SPIN = "local stop = os.clock() + ARGV[1] while os.clock() < stop do end return 'spun'"


def once_served(wire, *words):
    return wait_until(lambda: (reply := wire.call(*words))[:1] != b"-" and reply)


def test_a_frozen_instance_holds_up_only_its_own_keys(start_server, proxy_over):
    servers = start_server(), start_server()
    # Longer than a client of the test waits, so no reply can be owed to a timeout.
    proxy = proxy_over(*servers, limits__backend_timeout=100)
    stuck, other = proxy.wire(), proxy.wire()
    requests = proxy.status()["proxy"]["requests"]
    with frozen(servers[1].client()):
        stuck.send("GET", B)
        wait_until(lambda: proxy.status()["proxy"]["requests"] > requests)
        assert other.pipeline(f"SET {A} 1", f"GET {A}") == [OK, b"$1\r\n1\r\n"]
    assert stuck.read() == b"$-1\r\n"


def test_a_frozen_instance_fails_only_its_own_keys(start_server, proxy_over):
    servers = start_server(), start_server()
    proxy = proxy_over(*servers, limits__backend_timeout=1)
    stuck, other = proxy.wire(), proxy.wire()
    with frozen(servers[1].client()):
        stuck.send("GET", B)
        assert other.call("SET", A, 1) == OK
        assert b"did not answer in time" in stuck.read()
        # At a timeout each, these would outlast the test.
        assert all(b"unavailable" in stuck.call("SET", B, 1) for _ in range(500))
        assert other.call("INCR", A) == b":2\r\n"
    assert once_served(stuck, "GET", B) == b"$-1\r\n"


@pytest.mark.parametrize(("protocol", "nil"), [(2, b"$-1\r\n"), (3, b"_\r\n")])
def test_reads_can_miss_while_an_instance_is_down(start_server, proxy_over, protocol, nil):
    servers = start_server(), start_server()
    wire = proxy_over(*servers, limits__reads_when_down="miss").wire(protocol)
    assert wire.call("MSET", A, 1, B, 2) == OK
    servers[1].stop()
    assert wire.call("GET", B) == nil
    assert wire.call("MGET", B, A, B) == b"*3\r\n" + nil + b"$1\r\n1\r\n" + nil
    for reply in wire.pipeline(f"SET {B} 3", f"DEL {B}", f"GETDEL {B}"):
        assert b"unavailable" in reply
    servers[1].start()
    assert once_served(wire, "SET", B, 4) == OK


def test_a_write_that_timed_out_cannot_land_on_a_newer_one(start_server, start_relay, proxy_over):
    arrive, server = threading.Event(), start_server()
    relay = start_relay(server, lambda data: b"late" in data and arrive.wait())
    wire = proxy_over(relay, limits__backend_timeout=TIMEOUT_S).wire(3)
    assert b"did not answer in time" in wire.call("SET", "a", "late")
    assert once_served(wire, "SET", "a", "new") == OK
    arrive.set()
    direct = server.client(protocol=2)
    wait_until(lambda: sum(each["resp"] == "3" for each in direct.client_list()) == 1)
    assert wire.call("GET", "a") == b"$3\r\nnew\r\n"


def test_a_replaced_instance_never_serves_its_old_value(start_proxy):
    proxy = start_proxy(limits__backend_timeout=TIMEOUT_S, pool__replace_after=0)
    wire = proxy.wire()
    assert wire.call("SET", "a", 1) == OK
    with frozen(proxy.instance(0)):
        assert once_served(wire, "SET", "a", 2) == OK
    assert wire.call("GET", "a") == b"$1\r\n2\r\n"


def test_a_script_that_outlasts_the_timeout_answers_nobody_else(start_proxy):
    proxy = start_proxy(limits__backend_timeout=TIMEOUT_S)
    slow, reader = proxy.wire(), proxy.wire()
    assert reader.call("SET", "a", "mine") == OK
    slow.send("EVAL", SPIN, 0, 2 * TIMEOUT_S)
    replies = set()
    wait_until(lambda: replies.add(reader.call("GET", "a")) or "is back" in proxy.log)
    assert b"did not answer in time" in slow.read()
    assert all(reply == b"$4\r\nmine\r\n" or b"unavailable" in reply for reply in replies)
    assert reader.call("GET", "a") == slow.call("GET", "a") == b"$4\r\nmine\r\n"


def test_a_pop_on_its_way_cannot_fall_between_a_check_and_its_commit(
    start_server, start_relay, proxy_over
):
    on_its_way, arrive, server = threading.Event(), threading.Event(), start_server()

    def hold(data):
        if b"BLPOP" in data:
            on_its_way.set()
            # A proxy that waits for the pop, as it should, never sends the commit.
            arrive.wait(0.5)
        elif b"LLEN" in data:
            arrive.set()
            wait_until(lambda: not server.client().exists(A))

    proxy = proxy_over(start_relay(server, hold), start_server())
    watcher, popper = proxy.wire(), proxy.wire()
    assert watcher.pipeline(f"RPUSH {A} job", f"WATCH {A} {B}") == [b":1\r\n", OK]
    popper.send("BLPOP", A, 0)
    assert on_its_way.wait(30)
    assert watcher.pipeline("MULTI", f"LLEN {A}", f"SET {B} 1", "EXEC")[-1] == b"*-1\r\n"
    assert b"job" in popper.read()


@pytest.mark.parametrize("old_one", ["stops", "runs on", "runs on, and no client is new"])
async def test_a_name_is_followed_to_its_new_address(start_server, tmp_path, monkeypatch, old_one):
    old, new = start_server(), start_server()
    old.client().set("where", "old")
    new.client().set("where", "new")
    named, resolve = old, socket.getaddrinfo

    def look_up(host, port, *options):
        return resolve("127.0.0.1", named.port if host == "cache.test" else port, *options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    settings = Settings(
        listen={"redis": "127.0.0.1:0", "memcached": None, "http": None},
        state_dir=tmp_path,
        pool={"provisioner": "static", "addresses": ["redis://cache.test"]},
        limits={"backend_timeout": 30 if old_one == "runs on" else TIMEOUT_S},
    )

    async def where(client):
        [reply] = await client.pipeline(False).get("where").execute(raise_on_error=False)
        return reply

    async with Service(settings) as service, asyncio.timeout(20):
        url = f"redis://{service.addresses['redis']}"
        async with redis.asyncio.from_url(url, protocol=2) as client:
            assert await where(client) == b"old"
            named = new
            if old_one == "stops":
                old.stop()
            elif old_one == "runs on":
                async with redis.asyncio.from_url(url, protocol=3) as newcomer:
                    assert await where(newcomer) == b"new"
                assert await where(client) != b"old", "two servers answer for one key"
            while await where(client) != b"new":
                await asyncio.sleep(0.01)


def test_sigterm_answers_what_is_under_way_and_lets_waiters_go(start_server, proxy_over):
    server = start_server()
    proxy = proxy_over(server, limits__drain_timeout=100, limits__backend_timeout=100)
    busy, blocked, subscriber, idle = (proxy.wire() for _ in range(4))
    assert subscriber.call("SUBSCRIBE", "news").endswith(b":1\r\n")
    blocked.send("BLPOP", "queue", 0)
    wait_until(lambda: server.client().info()["blocked_clients"])
    requests = proxy.status()["proxy"]["requests"]
    with frozen(server.client()):
        busy.socket.sendall(command("INCR", "n") * 200)
        wait_until(lambda: proxy.status()["proxy"]["requests"] > requests)
        proxy.process.terminate()
        assert idle.read() == b""
        with pytest.raises(ConnectionRefusedError):
            proxy.wire()
    assert [busy.read() for _ in range(200)] == [b":%d\r\n" % n for n in range(1, 201)]
    for wire in (busy, blocked, subscriber):
        assert wire.read() == b""
        wire.close()
    assert proxy.process.wait(30) == 0
    assert server.client().rpush("queue", "job") == server.client().llen("queue") == 1


def test_sigterm_does_not_wait_for_ever_on_a_client_that_never_reads(start_proxy):
    proxy = start_proxy(limits__drain_timeout=0.2)
    wire = proxy.wire()
    assert wire.call("SET", "big", bytes(10**6)) == OK
    wire.socket.sendall(command("GET", "big") * 1000)
    wire.socket.recv(1)
    proxy.process.terminate()
    assert proxy.process.wait(30) == 0


@pytest.mark.parametrize(("write", "warned"), [("RPUSH", True), ("SET", False)])
def test_sigterm_says_if_more_than_cache_entries_end_with_a_local_pool(start_proxy, write, warned):
    proxy = start_proxy()
    proxy.wire().call(write, "a", "job")
    proxy.stop()
    assert ("The local instances end with ebbcache" in proxy.log) == warned
