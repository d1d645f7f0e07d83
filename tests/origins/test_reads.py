import gzip
import itertools
import time
import zlib
from base64 import b64encode

import pytest

from tests.origins.web_server import response
from tests.servers import wait_until, was_given_ttl

NIL = b"$-1\r\n"


def counts(cache, name="web"):
    return cache.status()["origins"][name]


@pytest.fixture
def spent(cache):
    """The miss cost since the test began. A fetch of `web` costs 1, and 0.001 a byte."""

    def total():
        return cache.metrics()["ebbcache_class_miss_cost_total:web"]

    before = total()
    return lambda: pytest.approx(total() - before)


def test_a_miss_is_fetched_stored_and_charged_once(cache, web, spent):
    web.put("a/b.txt", b"x" * 500)
    client = cache.client()
    assert [client.get("web:a/b.txt") for _ in range(3)] == [b"x" * 500] * 3
    assert web.requests == ["/files/a/b.txt"]
    assert client.ttl("web:a/b.txt") == -1
    assert spent() == 1.5
    assert cache.metrics()["ebbcache_origin_bytes_total:web"] >= 500


@pytest.mark.parametrize("protocol", [2, 3])
def test_mget_mixes_hits_fetches_and_absences(cache, web, spent, protocol):
    for name in "abcd":
        web.put(name, name.encode())
    web.put("empty", b"")
    client = cache.client(protocol=protocol)
    client.mset({"web:b": "own", "plain": "p"})
    keys = ["web:a", "plain", "web:b", "web:none", "other", "web:c", "web:a", "web:empty"]
    assert client.mget(keys) == [b"a", b"p", b"own", None, None, b"c", b"a", b""]
    assert len(web.requests) == 4
    assert spent() == 4.002


def test_ttls_come_from_the_class_or_from_getex(cache, web):
    web.put("a", b"1")
    web.put("b", b"2")
    sent_s = time.time()
    replies = cache.wire().pipeline(
        "GET brief:a", "PEXPIRETIME brief:a", "GETEX brief:b PERSIST", "PEXPIRETIME brief:b",
        "GETEX web:a EX 500", "PEXPIRETIME web:a", "GETEX web:none EX 5",
    )  # fmt: skip
    one, two = b"$1\r\n1\r\n", b"$1\r\n2\r\n"
    assert replies[::2] == [one, two, one, NIL]
    assert was_given_ttl(replies[1], 100, sent_s) and was_given_ttl(replies[5], 500, sent_s)
    assert replies[3] == b":-1\r\n"


def test_later_commands_of_a_pipeline_see_the_fetched_value(cache, web):
    web.put("n", b"41")
    replies = cache.wire().pipeline(
        "GET web:n", "GET other", "INCR web:n", "GET web:n", "DEL web:n", "EXISTS web:n",
        "GET web:n", "MULTI", "STRLEN web:n", "EXEC",
    )  # fmt: skip
    assert b"".join(replies).split() == (
        b"$2 41 $-1 :42 $2 42 :1 :0 $2 41 +OK +QUEUED *1 :2".split()
    )


def test_other_commands_and_transactions_do_not_fetch(cache, web):
    web.put("a", b"1")
    replies = cache.wire().pipeline("EXISTS web:a", "GETDEL web:a", "MULTI", "GET web:a", "EXEC")
    assert replies == [b":0\r\n", NIL, b"+OK\r\n", b"+QUEUED\r\n", b"*1\r\n" + NIL]
    assert web.requests == []


def test_concurrent_misses_share_a_fetch_even_if_its_first_client_leaves(cache, web, spent):
    web.put("a", b"x" * 100)
    shared = counts(cache)["shared"]
    first, *others = [cache.wire(2 + number % 2) for number in range(10)]
    with web.held():
        first.send("GET", "web:a")
        web.wait_for(1)
        first.close()
        for wire in others:
            wire.send("GET", "web:a")
        wait_until(lambda: counts(cache)["shared"] == shared + 9)
        assert cache.client().set("meanwhile", 1)
    assert {wire.read() for wire in others} == {b"$100\r\n" + b"x" * 100 + b"\r\n"}
    assert len(web.requests) == 1
    assert spent() == 1.1


def test_an_absent_object_pays_the_fee_and_a_later_write_pays_nothing(cache, spent):
    client = cache.client()
    assert client.get("web:none") is None
    client.set("web:none", "x" * 500)
    assert spent() == 1


def test_fetches_wait_their_turn(cache, web):
    for number in range(8):
        web.put(number, b"%d" % number)
    wire = cache.wire()
    with web.held():
        wire.send("MGET", *(f"few:{number}" for number in range(8)))
        wait_until(lambda: counts(cache, "few")["pending"] == 8)
        web.wait_for(2)
        assert len(web.requests) == 2
    assert wire.read().split()[2::2] == [b"%d" % number for number in range(8)]


def test_the_queue_is_bounded_and_a_fetch_times_out(cache, web):
    failures = counts(cache, "hasty")["failures"]
    wire = cache.wire()
    with web.held():
        assert b"origin_timeout" in wire.call("GET", "hasty:a")
        assert b"waiting for it" in wire.call("MGET", *(f"hasty:{{a}}{n}" for n in range(4100)))
    assert counts(cache, "hasty")["failures"] == failures + 4101
    assert counts(cache, "hasty")["pending"] == 0


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (response(b"oops", 500), b"answered 500"),
        (response(b"no", 403), b"answered 403"),
        (response(b"part", 206), b"answered 206"),
        (b"nonsense\r\n\r\n", b"request failed"),
        (response(b"abc", Content_Length=10), b"cut short"),
        (response(b"1\r\na\r\n", Content_Length=None, Transfer_Encoding="chunked"), b"cut short"),
        (response(gzip.compress(b"abc")[:-4], Content_Encoding="gzip"), b"cut short"),
        (response(b"not gzip", Content_Encoding="gzip"), b"corrupt"),
        (response(b"abc", Content_Encoding="br"), b"content encoding"),
        (response(Content_Length=100_001), b"origin_max_size"),
        (response(gzip.compress(bytes(10**7)), Content_Encoding="gzip"), b"origin_max_size"),
        (
            itertools.chain([response(Content_Length=None)], itertools.repeat(bytes(9999))),
            b"origin_max_size",
        ),
    ],
    ids=itertools.count(),
)
def test_a_bad_answer_is_an_error_and_stores_nothing(cache, web, answer, cause):
    web.answers["/files/a"] = answer
    error, exists = cache.wire().pipeline("GET web:a", "EXISTS web:a")
    assert error.startswith(b"-ERR ebbcache: the origin of class web failed")
    assert cause in error
    assert exists == b":0\r\n"


def test_encoded_bodies_and_the_largest_object_are_served(cache, web):
    web.put("gzip", gzip.compress(b"ab") + gzip.compress(b"c"), Content_Encoding="GZIP")
    web.put("deflate", zlib.compress(b"abc"), Content_Encoding="deflate")
    web.put("full", bytes(100_000))
    values = cache.client().mget("web:gzip", "web:deflate", "web:full")
    assert values == [b"abc", b"abc", bytes(100_000)]


def test_credentials_reach_the_origin_and_nothing_else(cache, web):
    web.answers["/files/a"] = b"nonsense\r\n\r\n"
    error = cache.wire().call("GET", "private:a")
    assert web.requests[0] == "/files/a?sig=hunter3"
    assert web.headers["Authorization"] == "Basic " + b64encode(b"reader:hunter2").decode()
    assert web.headers["X-Token"] == "hunter4"
    assert error.startswith(b"-ERR")
    shown = error.decode() + cache.log + cache.http("/metrics") + cache.http("/status.json")
    assert "hunter" not in shown
