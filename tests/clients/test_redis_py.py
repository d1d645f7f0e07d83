"""redis-py and asyncio-redis, with default options, over three shards."""

import asyncio

import asyncio_redis
import pytest
import redis.asyncio

from tests.servers import key_on

KEYS = [key_on(shard, 3) for shard in range(3)]
VALUES = [key.encode() for key in KEYS]


def test_commands_reach_every_shard(proxy):
    client = proxy.client()
    assert client.mset(dict(zip(KEYS, VALUES, strict=True)))
    assert [proxy.instance(shard).dbsize() for shard in range(3)] == [1, 1, 1]
    assert client.mget(*KEYS, "absent") == [*VALUES, None]
    assert sorted(client.scan_iter()) == sorted(VALUES)
    assert client.info()["db0"]["keys"] == 3
    assert proxy.client(db=1).exists(*KEYS) == 0
    assert client.delete(*KEYS) == 3


def test_default_pipeline(proxy):
    pipeline = proxy.client().pipeline()
    for number, key in enumerate(KEYS):
        pipeline.set(key, number).incr(key)
    assert pipeline.mget(KEYS).execute() == [True, 1, True, 2, True, 3, [b"1", b"2", b"3"]]


def test_optimistic_transaction_retries_after_a_conflict(proxy):
    client, seen = proxy.client(), []

    def copy(pipeline):
        seen.append(pipeline.get(KEYS[0]))
        if len(seen) == 1:
            client.set(KEYS[0], "second")
        pipeline.multi()
        pipeline.set(KEYS[1], seen[-1])

    client.set(KEYS[0], "first")
    client.transaction(copy, KEYS[0])
    assert seen == [b"first", b"second"]
    assert client.get(KEYS[1]) == b"second"


@pytest.mark.parametrize("name", KEYS)
def test_lock(proxy, name):
    client = proxy.client()
    with client.lock(name, timeout=100) as lock:
        assert not proxy.client().lock(name).acquire(blocking=False)
        assert lock.extend(100)
        assert client.ttl(name) > 100
    assert not client.exists(name)


def test_publish_and_subscribe(proxy):
    with proxy.client().pubsub() as listener:
        listener.subscribe("news")
        listener.psubscribe("n*")
        assert [listener.get_message(timeout=30)["data"] for _ in range(2)] == [1, 2]
        assert proxy.client().publish("news", "hello") == 2
        heard = [listener.get_message(timeout=30) for _ in range(2)]
    assert [(m["type"], m["data"]) for m in heard] == [
        ("message", b"hello"),
        ("pmessage", b"hello"),
    ]


async def test_asyncio(proxy):
    async with redis.asyncio.Redis(host="127.0.0.1", port=proxy.port) as client:
        counts = await asyncio.gather(*(client.incr("count") for _ in range(20)))
        assert sorted(counts) == list(range(1, 21))
        pipeline = client.pipeline()
        for key in KEYS:
            pipeline.set(key, key)
        assert await pipeline.mget(KEYS).execute() == [True, True, True, VALUES]
        async with client.lock("lock", timeout=100):
            assert not await client.lock("lock").acquire(blocking=False)
        popped, _ = await asyncio.gather(client.blpop("queue"), client.rpush("queue", "job"))
        assert list(popped) == [b"queue", b"job"]
        async with client.pubsub() as listener:
            await listener.subscribe("news")
            await listener.get_message(timeout=30)
            await client.publish("news", "hello")
            assert (await listener.get_message(timeout=30))["data"] == b"hello"


async def test_asyncio_redis(proxy):
    client = await asyncio_redis.Connection.create(host="127.0.0.1", port=proxy.port)
    try:
        for key in KEYS:
            await client.set(key, key, expire=100)
        assert await client.mget_aslist([*KEYS, "absent"]) == [*KEYS, None]
        assert sorted(await (await client.scan()).fetchall()) == sorted(KEYS)
        transaction = await client.multi()
        replies = [await transaction.get(key) for key in KEYS]
        await transaction.exec()
        assert await asyncio.gather(*replies) == KEYS
        assert await client.delete(KEYS) == 3
    finally:
        client.close()
