"""Stock tools and client libraries, with their default options."""

import subprocess

import bmemcached
import meta_memcache
import pytest
from django.core.cache.backends.memcached import PyMemcacheCache
from pymemcache.client.base import Client

from tests.servers import need


@pytest.fixture
def port(proxy):
    return proxy.ports["memcached"]


def test_memccapable(port):
    command = [need("memccapable"), "-h", "127.0.0.1", "-p", str(port), "-t", "20"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert "All tests passed" in done.stdout, done.stdout + done.stderr
    assert "ascii cas" in done.stdout and "binary setq" in done.stdout


def test_pymemcache(port):
    client = Client(("127.0.0.1", port))
    items = {f"k{number}": b"%d" % number for number in range(50)}
    assert client.set_many(items) == []
    assert client.get_many([*items, "missing"]) == items
    assert client.incr("k7", 3) == 10
    _, token = client.gets("k1")
    assert client.cas("k1", b"new", token) and not client.cas("k1", b"newer", token)
    client.delete("k2")
    assert client.get("k2") is None
    assert client.stats()[b"curr_items"] == 49
    client.flush_all()
    assert client.get("k1") is None
    client.close()


def test_a_binary_client(port):
    client = bmemcached.Client([f"127.0.0.1:{port}"])
    items = {f"k{number}": {"number": number} for number in range(50)}
    assert not client.set_multi(items)
    assert client.get_multi(list(items)) == items
    assert client.add("count", 1) and not client.add("count", 2)
    assert client.incr("count", 4) == 5
    assert client.delete("k1") and client.get("k1") is None
    assert "version" in client.stats()[f"127.0.0.1:{port}"]
    client.disconnect_all()


def test_a_meta_client(port):
    client = meta_memcache.CacheClient.cache_client_from_servers(
        [meta_memcache.ServerAddress(host="127.0.0.1", port=port)],
        meta_memcache.connection_pool_factory_builder(recv_timeout=20, connection_timeout=20),
    )
    assert client.set("a", {"one": 1}, ttl=100)
    value, token = client.get_cas("a")
    assert value == {"one": 1}
    assert client.set("a", 2, ttl=100, cas_token=token)
    assert not client.set("a", 3, ttl=100, cas_token=token)
    assert client.delta_and_get("a", 5) == 7
    assert list(client.multi_get(["a", "b"]).values()) == [7, None]
    assert client.get_or_lease("leased", meta_memcache.LeasePolicy()) is None
    assert client.delete("a") and client.get("a") is None


def test_djangos_cache(port):
    cache = PyMemcacheCache(f"127.0.0.1:{port}", {})
    assert cache.get_or_set("page", ["html"]) == ["html"]
    assert not cache.add("page", "other")
    assert cache.set_many({"a": 1, "b": 2}, timeout=40 * 86_400) == []
    assert cache.get_many(["a", "b", "c"]) == {"a": 1, "b": 2}
    assert (cache.incr("a", 10), cache.decr("a", 20)) == (11, 0)
    assert cache.touch("b", 0) and cache.get("b") is None
    cache.clear()
    assert cache.get("page") is None
    cache.close()
