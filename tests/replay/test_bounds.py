"""The bounds against brute force, and the ski-rental guarantees."""

import itertools
import math
import random
import sys
from dataclasses import replace

import numpy as np
import pytest

from ebb_policy.batch import Op
from ebb_policy.fixed.registry import FIXED_POLICIES
from ebb_policy.policies import POLICIES
from ebb_policy.settings import KeyClass, PolicySettings, Prices
from ebb_replay.bounds import flow_bounds
from ebb_replay.simulator import Setup, SimulationError, compare, simulate
from tests.replay.test_baselines import CHEAP, mixed_trace, with_simulator
from tests.replay.test_simulator import MB, trace_of

KEYS = "abcde"
# A byte costs 1 a second.
PRICES = Prices(billing="usage", memory_gb_hour=3.6e12)


def instance(seed, equal_sizes=True, reads_only=False, most_rows=14):
    """Rows of (time, key, size, op), each key's miss price, and a capacity."""
    draw = random.Random(seed)
    sizes = {key: 3 if equal_sizes else draw.randint(1, 7) for key in KEYS}
    prices = {key: draw.uniform(5, 150) for key in KEYS}
    ops = [Op.READ] if reads_only or seed % 2 else [Op.READ] * 6 + [Op.WRITE, Op.DELETE]
    times = itertools.accumulate(draw.randint(0, 6) for _ in range(draw.randint(1, most_rows)))
    rows = [(at_s, key := draw.choice(KEYS), sizes[key], draw.choice(ops)) for at_s in times]
    return rows, prices, draw.randint(2, 11)


def simulated(rows, prices, **simulator):
    (chunk,) = trace_of(row[:3] for row in rows)
    trace = [replace(chunk, ops=np.array([row[3] for row in rows], np.uint8))]
    classes = [KeyClass(name=key, pattern=key, miss=price) for key, price in prices.items()]
    return trace, with_simulator(Setup(PRICES, PolicySettings(min_ttl=0), classes), **simulator)


def brute_force(rows, prices, capacity, pays_rent, may_refuse=True):
    """Try every content of the cache after every row."""
    sizes = {key: size for _, key, size, _ in rows}
    costs, before_s = {frozenset(): 0.0}, rows[0][0]
    for at_s, key, size, op in rows:
        after = {}
        for held, cost in costs.items():
            cost += pays_rent * (at_s - before_s) * sum(map(sizes.get, held))
            cost += prices[key] * (op == Op.READ and key not in held)
            others = held - {key}
            must_fit = 0 if may_refuse or op == Op.DELETE or size > capacity else size
            for count in range(len(others) + 1):
                for rest in map(frozenset, itertools.combinations(others, count)):
                    used = sum(map(sizes.get, rest))
                    for kept, needs in ((rest, must_fit), (rest | {key}, size)):
                        if used + needs <= capacity and (op != Op.DELETE or key not in kept):
                            after[kept] = min(after.get(kept, math.inf), cost)
        costs, before_s = after, at_s
    return min(costs.values())


@pytest.mark.parametrize("may_refuse", [True, False])
def test_with_equal_sizes_every_bound_equals_brute_force(may_refuse):
    limited = 0
    for seed in range(300):
        rows, prices, capacity = instance(seed)
        trace, setup = simulated(rows, prices, bounds_may_refuse=may_refuse)
        foo, elastic, ttl = compare(trace, ["cost-foo", "elastic-opt", "ttl-opt"], setup, capacity)
        assert foo.miss_cost == pytest.approx(brute_force(rows, prices, capacity, 0, may_refuse))
        least = brute_force(rows, prices, capacity, 1, may_refuse)
        assert elastic.total_cost == pytest.approx(least)
        assert ttl.total_cost == pytest.approx(brute_force(rows, prices, math.inf, 1))
        assert foo.bracket_cost == elastic.bracket_cost == 0
        limited += elastic.total_cost > ttl.total_cost + 1
    assert limited > 50


@pytest.mark.parametrize("may_refuse", [True, False])
def test_with_unequal_sizes_the_bracket_holds_the_optimum(may_refuse):
    open_brackets = 0
    for seed in range(200):
        rows, prices, capacity = instance(seed, equal_sizes=False)
        trace, setup = simulated(rows, prices, bounds_may_refuse=may_refuse)
        foo, elastic = compare(trace, ["cost-foo", "elastic-opt"], setup, capacity)
        for rent, lower, bound in ((0, foo.miss_cost, foo), (1, elastic.total_cost, elastic)):
            least = brute_force(rows, prices, capacity, rent, may_refuse)
            assert lower - 1e-6 <= least <= lower + bound.bracket_cost + 1e-6
            open_brackets += bound.bracket_cost > 0
    assert open_brackets > 20


def assert_nothing_beats_its_bound(trace, setup, capacity):
    foo, *fixed = compare(trace, ["cost-foo", *FIXED_POLICIES], setup, capacity)
    names = ["ttl-opt", "elastic-opt", "per-key", *POLICIES]
    ttl, elastic, *capped = compare(trace, names, setup, capacity, eviction="gdsf")
    for bound, others in ((foo, fixed), (elastic, [foo, *capped]), (ttl, [elastic])):
        for other in others:
            assert other.total_cost >= bound.total_cost * (1 - 1e-9), other.policy


def test_no_policy_beats_its_bound_on_small_instances():
    for seed in range(60):
        rows, prices, capacity = instance(seed, equal_sizes=seed < 20, most_rows=40)
        assert_nothing_beats_its_bound(*simulated(rows, prices), capacity)


@pytest.mark.parametrize("warm_up", [0, 3000])
def test_no_policy_beats_its_bound_with_writes_deletes_and_ttls(warm_up):
    trace, setup = mixed_trace(), with_simulator(CHEAP, warm_up=warm_up)
    assert_nothing_beats_its_bound(trace, setup, MB // 20)
    unlimited, ttl = compare(trace, ["elastic-opt", "ttl-opt"], setup)
    assert (unlimited.misses, unlimited.total_cost) == (ttl.misses, pytest.approx(ttl.total_cost))


def without_ghosts(result):
    return result.total_cost - result.ghost_cost


def tick_rent(rows):
    """A deadline is rounded up to a tick of 1/1024 s."""
    return sum(size for _, _, size, _ in rows) / 1024


def test_breakeven_costs_at_most_twice_the_optimum():
    for seed in range(200):
        rows, prices, _ = instance(seed, equal_sizes=False, reads_only=True, most_rows=60)
        trace, setup = simulated(rows, prices)
        rule, bound = compare(trace, ["breakeven", "ttl-opt"], setup)
        assert without_ghosts(rule) <= 2 * bound.total_cost + tick_rent(rows)


@pytest.mark.parametrize("gap_breakevens", [0.1, 0.3, 0.6, 0.99, 1.01, 3])
def test_randomized_costs_e_over_e_minus_one_whatever_the_gap(gap_breakevens):
    rows = [(row * gap_breakevens * 100, "a", 1, Op.READ) for row in range(20_000)]
    trace, setup = simulated(rows, {"a": 100})
    rule, bound, fixed = compare(trace, ["randomized", "ttl-opt", "breakeven"], setup)
    # The draw is seeded. At the shortest gap, its standard error is 1%.
    assert without_ghosts(rule) / bound.total_cost == pytest.approx(math.e / (math.e - 1), rel=0.04)
    worst = 2 if gap_breakevens > 1 else 1
    assert without_ghosts(fixed) / bound.total_cost == pytest.approx(worst, rel=0.01)


@pytest.mark.parametrize("policy", ["breakeven", "randomized"])
def test_theorem_5_2_a_capacity_adds_no_more_than_lru_pays_for_evictions(policy):
    """The theorem charges for evictions, which are the misses that are not a key's first."""
    dearer = 0
    for seed in range(150):
        rows, prices, capacity = instance(seed, reads_only=True, most_rows=60)
        trace, setup = simulated(rows, prices)
        both, lru = compare(trace, [policy, "lru"], setup, capacity, eviction="lru")
        ski_cost = without_ghosts(simulate(trace, policy, setup))
        evict_cost = lru.miss_cost - sum(prices[key] for key in {row[1] for row in rows})
        assert without_ghosts(both) <= evict_cost + ski_cost + 1e-6
        dearer += without_ghosts(both) > ski_cost
    assert dearer > 50


def test_the_bounds_name_what_they_lack(monkeypatch):
    trace = trace_of([(at_s, at_s % 3, 1) for at_s in range(9)])
    monkeypatch.setitem(sys.modules, "ortools.graph.python", None)
    with pytest.raises(SimulationError, match=r"pip install '\.\[bounds\]'"):
        simulate(trace, "cost-foo", CHEAP, 2)
    monkeypatch.setattr(flow_bounds, "MAX_ROWS", 8)
    with pytest.raises(SimulationError, match="elastic-opt takes at most 8 rows"):
        simulate(trace, "elastic-opt", CHEAP, 2)
