"""Small instances, and ways to fill them."""

import random

import redis

from tests.servers import wait_until

MB = 10**6
KEEP = [{"name": "kept", "pattern": "keep:*", "keep": True}]
SMALL = {"pool__instance_memory": "16MB", "classes": KEEP}


def noise(size_bytes, seed=0):
    """Bytes that a dump cannot compress."""
    return random.Random(seed).randbytes(size_bytes)


def write(client, pattern, total_bytes, size_bytes=10_000, **options):
    """Returns the keys that were stored. Only OOM excuses the others."""
    names = [pattern.format(number) for number in range(total_bytes // size_bytes)]
    stored, value = [], noise(size_bytes)
    for start in range(0, len(names), 20):
        batch, pipeline = names[start : start + 20], client.pipeline(transaction=False)
        for name in batch:
            pipeline.set(name, value, **options)
        for name, reply in zip(batch, pipeline.execute(raise_on_error=False), strict=True):
            if reply is True:
                stored.append(name)
            else:
                assert isinstance(reply, redis.OutOfMemoryError), reply
    return stored


def read_through(client, names, size_bytes=10_000):
    """As an application uses a cache. Returns the hits."""
    values, value = client.mget(names), noise(size_bytes)
    pipeline = client.pipeline(transaction=False)
    for name in {name for name, found in zip(names, values, strict=True) if found is None}:
        pipeline.set(name, value)
    pipeline.execute()
    return len(names) - values.count(None)


def cache(client, pattern, total_bytes):
    names = [pattern.format(number) for number in range(total_bytes // 10_000)]
    for start in range(0, len(names), 20):
        read_through(client, names[start : start + 20])
    return names


def push(client, name, total_bytes):
    for start in range(0, total_bytes // 1000, 100):
        client.rpush(name, *(noise(1000, start + number) for number in range(100)))


def make_bystanders(client):
    client.rpush("queue", *range(100))
    client.set("lock", "token", nx=True, ex=3600)
    client.incr("counter")


def bystanders_stand(client):
    found = client.llen("queue"), client.get("lock"), client.get("counter")
    return found == (100, b"token", b"1")


def settled(proxy):
    return wait_until(lambda: (status := proxy.status()) and not status["resizing"] and status, 60)


def losses(proxy):
    return {
        cause: each["events"] for cause, each in proxy.status()["losses"].items() if each["events"]
    }
