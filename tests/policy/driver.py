"""A cache at prices that make a key's break-even time 1000 s / its size in bytes."""

from ebb_policy.batch import AccessBatch
from ebb_policy.ghosts.shards import Reach
from ebb_policy.settings import PolicySettings, Prices
from ebb_policy.virtual_cache import VirtualCache

PRICES = Prices(memory_gb_hour=3.6e12, miss=1000)  # a byte-second costs 1


def make_cache(name="breakeven", *, prices=PRICES, classes=(), evict=False, **settings):
    policy = PolicySettings(name=name, **settings)
    return VirtualCache(prices, policy, classes, evict_on_deadline=evict)


def feed(cache, *rows, seed=0):
    batch = AccessBatch(seed)
    for row in rows:
        batch.append(*row)
    cache.consume(batch)


def take_victims(cache, shard=0, overdue_only=False, reach=Reach.ENTRIES):
    reach = Reach.OVERDUE if overdue_only else reach
    return [key for _, key in cache.victims(shard, 10**15, 10**9, reach)]
