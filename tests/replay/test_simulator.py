import itertools
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ebb_policy.batch import AccessBatch, Op
from ebb_policy.costs.pricing import Tariff
from ebb_policy.policies import POLICIES
from ebb_policy.settings import KeyClass, Prices
from ebb_replay import simulator
from ebb_replay.bounds.ttl_opt import TtlOpt
from ebb_replay.chunk import Chunk
from ebb_replay.simulator import Setup, SimulationError, compare, policy_names, simulate
from ebb_scaler.settings import PoolSettings, ScalerSettings

MB = 10**6
HOUR = 3600
# A megabyte costs 1 an hour, and a miss 2.
USAGE = Setup(Prices(billing="usage", memory_gb_hour=1000, miss=2))
POOL = Setup(
    Prices(billing="instance", memory_gb_hour=1000, miss=0.02),
    pool=PoolSettings(instance_memory=8 * MB, max_instances=16),
    scaler=ScalerSettings(epoch="15m"),
)


def trace_of(rows, chunk_rows=10**9):
    at_s, keys, sizes = zip(*rows, strict=True)
    keys = pa.array([str(key).encode() for key in keys], pa.binary())
    whole = Chunk(np.array(at_s, float), keys, np.array(sizes, np.int64))
    return [whole.slice(row, row + chunk_rows) for row in range(0, len(whole), chunk_rows)]


def tide_rows():
    """Three busy hours over 30 MB of keys, between quiet ones over 1 MB."""
    random = np.random.default_rng(3)
    hours = [(100, 500)] * 2 + [(3000, 12_000)] * 3 + [(100, 500)] * 7
    return [
        (1.4e9 + HOUR * (hour + row / rows), key, 10_000)
        for hour, (keys, rows) in enumerate(hours)
        for row, key in enumerate(random.integers(keys, size=rows))
    ]


TIDE = trace_of(tide_rows())
# The flow solver is slow on a cache as crowded as the tide makes it.
TIDE_POLICIES = [name for name in policy_names() if name != "rw-opt"]


def test_a_small_trace_costs_what_arithmetic_says():
    trace = trace_of([(at_h * HOUR, "a", MB) for at_h in (10, 11, 16, 16.5)])
    bound, rule, lru = compare(trace, ["ttl-opt", "breakeven", "lru"], USAGE, 3 * MB)
    assert (bound.misses, bound.memory_cost) == (2, pytest.approx(1.5))
    assert (rule.misses, rule.memory_cost - rule.ghost_cost) == (2, pytest.approx(3.5, rel=0.01))
    assert rule.ghost_cost > 0
    assert (lru.misses, lru.total_cost) == (1, pytest.approx(3 * 6.5 + 2))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 5 * HOUR), st.integers(1, 3)), min_size=1, max_size=8))
def test_ttl_opt_equals_brute_force_and_nothing_beats_it(steps):
    times = itertools.accumulate(gap_s for gap_s, _ in steps)
    rows = [(at_s, key, key * MB) for at_s, (_, key) in zip(times, steps, strict=True)]

    def cost(keeps):
        total, held_since = 0, {}
        for (at_s, key, _), keep in zip(rows, keeps, strict=True):
            total += key * (at_s - held_since.pop(key)) / HOUR if key in held_since else 2
            if keep:
                held_since[key] = at_s
        return total + sum(key * (rows[-1][0] - at_s) / HOUR for key, at_s in held_since.items())

    least = min(map(cost, itertools.product((False, True), repeat=len(rows))))
    bound, *others = compare(trace_of(rows), ["ttl-opt", *policy_names()], USAGE)
    assert bound.total_cost == pytest.approx(least)
    assert all(other.total_cost >= least * (1 - 1e-9) for other in others)


def test_ttl_opt_follows_writes_deletes_and_ttls():
    bound, batch = TtlOpt(Tariff(USAGE.prices, ())), AccessBatch()
    write, read, delete = Op.WRITE, Op.READ, Op.DELETE
    for at_s, op in enumerate([write, write, read, delete, read, write, read]):
        batch.append(at_s, op, b"a", 10, 0.5 if at_s == 5 else 0)
    bound.consume(batch)
    assert (bound.hits, bound.misses, bound.byte_seconds) == (1, 2, 10)


@pytest.mark.parametrize("setup", [USAGE, POOL], ids=["usage", "instance"])
def test_results_do_not_depend_on_chunks_or_on_company(setup):
    together = compare(trace_of(tide_rows(), 777), TIDE_POLICIES, setup, 8 * MB)
    for result in together:
        alone = simulate(TIDE, result.policy, setup, 8 * MB)
        assert (result.requests, result.misses) == (len(TIDE[0]), alone.misses)
        assert result.total_cost == pytest.approx(alone.total_cost)


def test_the_search_finds_the_foot_of_a_cliff():
    loop = trace_of([(row, row % 137, 10_000) for row in range(5000)])
    best = simulate(
        loop, "lru", replace(USAGE, prices=USAGE.prices.model_copy(update={"miss": 0.001}))
    )
    assert best.misses == 137
    assert best.capacity_bytes == pytest.approx(1_370_000, rel=0.005)


@pytest.mark.parametrize("billing", ["usage", "instance"])
def test_the_search_is_no_worse_than_a_sweep(billing):
    setup = replace(POOL, prices=POOL.prices.model_copy(update={"billing": billing}))
    best = simulate(TIDE, "lru", setup)
    sweep = [simulate(TIDE, "lru", setup, size * MB).total_cost for size in range(1, 41)]
    assert best.total_cost <= min(sweep) * 1.001
    assert best == simulate(TIDE, "lru", setup, best.capacity_bytes)


def test_a_fixed_cache_pays_for_whole_instances():
    result = simulate(TIDE, "lru", POOL, 9 * MB)
    assert result.memory_cost == pytest.approx(16 * result.elapsed_s / HOUR)


def test_the_pool_follows_the_tide_and_beats_the_best_fixed_size():
    pool, lru = compare(TIDE, ["breakeven", "lru"], POOL)
    assert (pool.fewest_instances, pool.most_instances) == (1, 5)
    assert pool.memory_cost - pool.ghost_cost == pytest.approx(8 * pool.instance_seconds / HOUR)
    assert pool.instance_seconds < 3 * pool.elapsed_s
    assert pool.total_cost < lru.total_cost


def test_a_pool_that_cannot_grow_or_is_slow_to_misses_more():
    def misses(**change):
        return simulate(TIDE, "breakeven", replace(POOL, **change)).misses

    capped = misses(pool=PoolSettings(instance_memory=8 * MB, max_instances=1))
    assert misses() < misses(scaler=ScalerSettings(epoch="15m", lead_time="30m")) < capped


@pytest.mark.parametrize("classes", [(), [KeyClass(name="kept", pattern="*", keep=True)]])
def test_a_gap_of_a_billion_epochs_is_skipped(classes):
    rows = [(0, key, MB) for key in range(20)] + [(1e9, 0, MB)]
    setup = replace(POOL, classes=classes, scaler=ScalerSettings(epoch=1))
    result = simulate(trace_of(rows), "breakeven", setup)
    assert result.elapsed_s == 1e9
    assert result.instance_seconds == pytest.approx(1e9 * (4 if classes else 1), rel=1e-3)


def test_a_trace_too_long_to_hold_is_streamed_again_or_refused(monkeypatch):
    held = simulate(iter(TIDE), "lru", POOL)
    monkeypatch.setattr(simulator, "_MAX_HELD_BYTES", 100)
    assert simulate(TIDE, "lru", POOL) == held
    with pytest.raises(SimulationError, match="only once"):
        simulate(iter(TIDE), "lru", POOL)


def test_bad_input_is_named():
    with pytest.raises(SimulationError, match="Did you mean breakeven"):
        simulate(TIDE, "break-even", USAGE)
    with pytest.raises(SimulationError, match="no requests"):
        simulate([], next(iter(POLICIES)), USAGE)
