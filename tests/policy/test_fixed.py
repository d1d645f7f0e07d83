from collections import OrderedDict

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ebb_policy.batch import AccessBatch, Op
from ebb_policy.costs.pricing import Tariff
from ebb_policy.fixed.clairvoyant import Clairvoyant, Future
from ebb_policy.fixed.registry import FIXED_POLICIES
from ebb_policy.settings import KeyClass, Prices

PRICES = Prices(miss=1, miss_per_gb=0)


def play(rows, capacity_bytes, policy="lru", classes=(), **options):
    cache = FIXED_POLICIES[policy](capacity_bytes, Tariff(PRICES, classes), **options)
    batch = AccessBatch()
    for at_s, (op, key, *rest) in enumerate(rows):
        batch.append(at_s, op, str(key).encode(), *rest)
    if isinstance(cache, Clairvoyant):
        cache.future = Future()
        cache.future.consume(batch)
    cache.consume(batch)
    return cache


def reads(keys, size_bytes=1):
    return [(Op.READ, key, size_bytes) for key in keys]


def test_lru_keeps_the_key_it_just_served():
    assert play(reads("abacab"), 2).misses == 4


@pytest.mark.parametrize("policy", FIXED_POLICIES)
def test_an_object_larger_than_the_cache_is_not_stored_and_evicts_nothing(policy):
    cache = play(reads("a") + reads("bb", 101) + reads("a"), 100, policy)
    assert (cache.hits, cache.misses, cache.evictions) == (1, 3, 0)


def test_overhead_takes_room_and_a_class_has_its_own_price():
    dear = [KeyClass(name="dear", pattern="a*", miss=10)]
    options = {"classes": dear, "key_overhead_bytes": 2, "count_key_bytes": True}
    assert play(reads("abab"), 8, **options).miss_cost == 11
    assert play(reads("abab"), 7, **options).miss_cost == 22


def test_a_key_misses_once_its_application_ttl_has_passed():
    assert play([(Op.WRITE, "a", 1, 2.5), *reads("aaaa")], 10).misses == 1


def test_thousands_of_keys_survive_the_table_growing():
    assert play(reads([*range(5000)] * 2), 5000).misses == 5000


operations = st.sampled_from([Op.READ, Op.READ, Op.READ, Op.WRITE, Op.DELETE])


@settings(derandomize=True, max_examples=150)
@given(
    st.lists(st.tuples(operations, st.integers(0, 9), st.integers(0, 40)), min_size=20),
    st.integers(0, 150),
)
def test_lru_matches_an_ordered_dict(rows, capacity_bytes):
    stored, misses = OrderedDict(), 0
    for op, key, size_bytes in rows:
        misses += stored.pop(key, None) is None and op == Op.READ
        if op != Op.DELETE and size_bytes <= capacity_bytes:
            stored[key] = size_bytes
        while sum(stored.values()) > capacity_bytes:
            stored.popitem(last=False)
    cache = play(rows, capacity_bytes)
    assert (cache.misses, cache.stored_bytes) == (misses, sum(stored.values()))


@pytest.mark.parametrize("policy", FIXED_POLICIES)
def test_writes_fill_deletes_empty_and_an_expired_key_frees_its_room(policy):
    rows = [(Op.WRITE, "a", 5), (Op.READ, "a", 5), (Op.DELETE, "a"), (Op.READ, "a", 5, 1.5)]
    cache = play([*rows, (Op.READ, "a", 5), (Op.WRITE, "b", 7)], 100, policy)
    assert (cache.hits, cache.misses, cache.stored_bytes, cache.byte_seconds) == (2, 1, 7, 17.5)


@pytest.mark.parametrize(("policy", "miss_cost"), [("lfu", 23), ("gds", 13), ("gdsf", 13)])
def test_greedy_dual_keeps_the_dear_key(policy, miss_cost):
    dear = [KeyClass(name="dear", pattern="a", miss=10)]
    assert play(reads("abcda"), 2, policy, dear).miss_cost == miss_cost


RANKS = {
    "lfu": lambda floor, uses, size_bytes, ahead: uses,
    "gds": lambda floor, uses, size_bytes, ahead: floor + 1 / size_bytes,
    "gdsf": lambda floor, uses, size_bytes, ahead: floor + uses / size_bytes,
    "belady": lambda floor, uses, size_bytes, ahead: -ahead,
}


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.lists(st.tuples(operations, st.integers(1, 14)), min_size=60),
    st.integers(14, 70),
    st.sampled_from(sorted(RANKS)),
)
def test_a_ranked_policy_matches_a_plain_search(rows, capacity_bytes, policy):
    stored, misses, floor = {}, 0, 0  # a key is its own size
    for row, (op, key) in enumerate(rows):
        *_, uses = stored.pop(key, (0,))
        misses += not uses and op == Op.READ
        if op == Op.DELETE:
            continue
        while policy != "gdsf" and sum(stored) + key > capacity_bytes:
            floor, *_ = stored.pop(min(stored, key=stored.get))
        later = next((at for at in range(row + 1, len(rows)) if rows[at][1] == key), None)
        ahead = later if later and rows[later][0] == Op.READ else float("inf")
        stored[key] = (RANKS[policy](floor, uses + 1, key, ahead), row, uses + 1)
        while sum(stored) > capacity_bytes:
            floor, *_ = stored.pop(min(stored, key=stored.get))
    cache = play([(op, key, key) for op, key in rows], capacity_bytes, policy)
    assert (cache.misses, cache.stored_bytes) == (misses, sum(stored))
