"""Cache layers of web frameworks, with default options, over three shards."""

import cachelib
import pytest
from django.conf import settings
from django.core.cache.backends.redis import RedisCache
from django_redis.cache import RedisCache as DjangoRedisCache

ENTRIES = {f"entry:{number}": {"number": number} for number in range(30)}


@pytest.fixture
def django_cache(proxy):
    if not settings.configured:
        settings.configure()
    return lambda backend: backend(f"redis://127.0.0.1:{proxy.port}/1", {})


@pytest.mark.parametrize("backend", [RedisCache, DjangoRedisCache], ids=["django", "django-redis"])
def test_django_cache_interface(proxy, django_cache, backend):
    cache = django_cache(backend)
    cache.set_many(ENTRIES, timeout=100)
    assert all("db1" in proxy.instance(shard).info("keyspace") for shard in range(3))
    assert cache.get_many([*ENTRIES, "absent"]) == ENTRIES
    assert 0 < proxy.client(db=1).ttl(cache.make_key("entry:0")) <= 100
    assert cache.add("count", 1)
    assert not cache.add("count", 5)
    assert cache.incr("count", 2) == 3
    with pytest.raises(ValueError, match="not found"):
        cache.incr("absent")
    assert cache.touch("count", None)
    assert cache.get_or_set("new", "made") == "made"
    cache.delete_many(list(ENTRIES))
    assert proxy.client(db=1).dbsize() == 2
    cache.clear()
    assert proxy.client(db=1).dbsize() == 0


def test_django_redis_patterns_and_locks(django_cache):
    cache = django_cache(DjangoRedisCache)
    cache.set_many(ENTRIES | {"other": 1})
    assert sorted(cache.keys("entry:*")) == sorted(ENTRIES)
    assert cache.delete_pattern("entry:*") == len(ENTRIES)
    with cache.lock("lock", timeout=100):
        assert not cache.lock("lock").acquire(blocking=False)
    assert cache.keys("*") == ["other"]


@pytest.mark.parametrize("prefix", [None, "flask_cache_"])
def test_cachelib(proxy, prefix):
    cache = cachelib.RedisCache("127.0.0.1", proxy.port, key_prefix=prefix)
    assert cache.set_many(ENTRIES) == list(ENTRIES)
    assert cache.get_dict(*ENTRIES) == ENTRIES
    assert cache.add("once", 1)
    assert not cache.add("once", 2)
    assert cache.inc("count", 2) == 2
    assert cache.delete("entry:0")
    assert not cache.has("entry:0")
    assert cache.clear()
    assert proxy.client().dbsize() == 0
