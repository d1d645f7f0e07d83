import time

import pytest

from ebb_policy.baseline.shadow import ShadowLru
from ebb_policy.batch import AccessBatch, Op
from ebb_policy.settings import KeyClass
from tests.policy.driver import PRICES, feed, make_cache

TIMED = PRICES.model_copy(update={"miss_per_second": 1000})


def fill(at_s, key, waited_s):
    return (at_s, Op.MISS, key), (at_s, Op.WAITED, key, 0, waited_s), (at_s, Op.WRITE, key, 10)


def test_the_running_mean_is_in_the_bill_and_in_the_ttl():
    cache = make_cache(prices=TIMED)
    feed(cache, *fill(0, b"k", 1), (0, Op.DELETE, b"k"), *fill(0, b"k", 3))
    assert cache.miss_cost == (1000 + 1000) + (1000 + 2000)
    cache.advance(299)
    assert cache.virtual_bytes == 10
    cache.advance(301)
    assert cache.virtual_bytes == 0


def test_each_key_has_its_own_mean_and_a_class_can_opt_out():
    cache = make_cache(prices=TIMED, classes=[KeyClass(name="f", pattern="f", miss_per_second=0)])
    feed(cache, *fill(0, b"slow", 4), *fill(0, b"quick", 1), *fill(0, b"f", 9))
    sizes = []
    for at_s in (99, 101, 201, 501):
        cache.advance(at_s)
        sizes.append(cache.virtual_bytes)
    assert sizes == [30, 20, 10, 0]


def test_means_take_memory_only_when_priced_and_stay_bounded():
    def ghost_bytes(prices, keys):
        cache = make_cache(prices=prices, max_ghosts=10)
        for key in (b"%d" % number for number in range(keys)):
            feed(cache, *fill(0, key, 1), (0, Op.DELETE, key))
        return cache.ghost_bytes

    assert ghost_bytes(PRICES, 5000) == ghost_bytes(PRICES, 1)
    assert ghost_bytes(PRICES, 1) < ghost_bytes(TIMED, 5000) == ghost_bytes(TIMED, 20_000)


def test_the_baseline_pays_for_time_and_for_unstored_fetches_too():
    batch, cache = AccessBatch(), make_cache(prices=TIMED)
    for row in (*fill(0, b"k", 2), (0, Op.UNSTORED, b"absent", 0, 1)):
        batch.append(*row)
    shadow = ShadowLru(TIMED, [], 1000, 1000)
    shadow.consume(batch)
    cache.consume(batch)
    assert shadow.costs(0).today_cost == cache.miss_cost == 5000


def test_real_time_is_measured_and_capped_under_a_replay_clock(start_proxy, web):
    proxy = start_proxy(
        clock="replay",
        policy__name="breakeven",
        prices={"miss": 0, "miss_per_second": 1e-6, "max_miss_time": 0.3},
        classes=[
            {"name": "late", "pattern": "late"},
            {"name": "web", "pattern": "a", "origin": f"{web.url}/files", "miss_per_second": 1},
        ],
    )
    client, wire = proxy.client(), proxy.wire()
    web.put("a", b"1")
    wire.call("EBB", "CLOCK", 1000)
    client.get("late")
    started_s = time.monotonic()
    with web.held():
        client.get("soon")
        wire.send("GET", "a")
        web.wait_for(1)
        time.sleep(0.05)
        client.set("soon", 1)
    wire.read()
    longest_s = time.monotonic() - started_s
    time.sleep(0.3)
    client.set("late", 1)
    # With no other price, only the measured time can make these keys worth an hour's rent.
    wire.call("EBB", "CLOCK", 4600)
    status = proxy.status()
    costs = {each["name"]: each["miss_cost"] for each in status["classes"]}
    assert costs["late"] == pytest.approx(0.3e-6)
    assert 0.05 <= costs["web"] <= longest_s
    assert 0.05 <= costs["default"] / 1e-6 <= longest_s
    assert status["cost"]["miss"] == pytest.approx(sum(costs.values()))
    assert status["virtual_bytes"] == status["stored_bytes"] > 0
