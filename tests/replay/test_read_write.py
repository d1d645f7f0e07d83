import itertools
import json
import random
import sys
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from typer.testing import CliRunner

from ebb_policy.baseline.shadow import ShadowLru
from ebb_policy.batch import AccessBatch, Op
from ebb_policy.readwrite.registry import READ_WRITE_POLICIES
from ebb_policy.settings import KeyClass, PolicySettings, Prices
from ebb_replay.chunk import Chunk
from ebb_replay.generators.read_write import ReadWriteTrace
from ebb_replay.settings import SimulatorSettings
from ebb_replay.simulator import Setup, SimulationError, compare, simulate
from ebbcache.main import app

OPS = {"r": Op.READ, "w": Op.WRITE, "d": Op.DELETE}
SIZE = 10


def trace_of(text, sizes=None):
    """Words like `ra` and `wb`: an operation and a key, a second apart."""
    words = text.split()
    return [
        Chunk(
            np.arange(len(words), dtype=float),
            pa.array([word[1:].encode() for word in words], pa.binary()),
            np.array([sizes[word[1:]] if sizes else SIZE for word in words]),
            np.array([OPS[word[0]] for word in words], np.uint8),
        )
    ]


def setup_of(miss=1, write=1, model="paper", classes=(), **policy):
    return Setup(
        Prices(billing="usage", miss=miss, write=write),
        PolicySettings(**policy),
        classes,
        simulator=SimulatorSettings(write_model=model),
    )


def paid(result):
    return result.miss_cost + result.write_cost


def random_words(rng, keys, most_rows):
    weights = [rng.uniform(1, 9), rng.uniform(1, 9), 0.4]
    ops = rng.choices("rwd", weights, k=rng.randint(1, most_rows))
    return " ".join(op + rng.choice(keys) for op in ops)


def brute_force(text, prices, sizes, capacity, model):
    """Tries every set of keys that the cache could hold after each row."""
    best = {frozenset(): 0}
    for op, key in text.split():
        miss, write = prices[key]
        after = {}
        for held, cost in best.items():
            cost += miss * (op == "r" and key not in held) + write * (op == "w" and key in held)
            if op == "d":
                held -= {key}
            elif op == "r" or model == "proxy":
                held |= {key}
            for count in range(len(held) + 1):
                for kept in map(frozenset, itertools.combinations(held, count)):
                    if sum(sizes[each] for each in kept) <= capacity:
                        after[kept] = min(cost, after.get(kept, cost))
        best = after
    return min(best.values())


@pytest.mark.parametrize("model", ["paper", "proxy"])
@pytest.mark.parametrize("equal_sizes", [True, False])
def test_the_optimum_agrees_with_brute_force_and_nothing_beats_it(model, equal_sizes):
    rng = random.Random(1)
    for _ in range(200 if equal_sizes else 60):
        text, capacity = random_words(rng, "abcd", 24), rng.randint(5, 35)
        sizes = {key: SIZE if equal_sizes else rng.randint(1, 20) for key in "abcd"}
        prices = {key: (rng.uniform(0.1, 3), rng.uniform(0, 2)) for key in "abcd"}
        classes = [KeyClass(name=k, pattern=k, miss=m, write=w) for k, (m, w) in prices.items()]
        names = ["rw-opt", "rw-knapsack", *READ_WRITE_POLICIES, "lru", "gdsf", "s3fifo", "belady"]
        setup = setup_of(model=model, classes=classes)
        bound, *others = compare(trace_of(text, sizes), names, setup, capacity)
        least = brute_force(text, prices, sizes, capacity, model)
        assert paid(bound) == pytest.approx(least) if equal_sizes else paid(bound) <= least + 1e-6
        for result in others:
            assert paid(result) >= least - 1e-9, (result.policy, text)


def two_state_optimum(ops, miss, write):
    """For one key, when going out costs a write and coming in a miss."""
    inside, outside = 0, write
    for op in ops:
        inside, outside = inside + write * (op == "w"), outside + miss * (op == "r")
        inside, outside = min(inside, outside + miss), min(outside, inside + write)
    return min(inside, outside)


def bursts(rng, keys):
    runs = [(rng.choice("rw") + rng.choice(keys) + " ") * rng.randint(1, 12) for _ in range(40)]
    return "".join(runs)


@pytest.mark.parametrize("policy", ["rw-ski", "rw-work"])
def test_a_machine_adds_at_most_three_times_its_optimum_to_what_eviction_costs(policy):
    """Inequality (3) of Theorem 2, with machines that are 3-competitive."""
    rng = random.Random(2)
    for _ in range(150):
        keys, write = rng.choice(["a", "abc"]), rng.choice([0.1, 0.4, 1, 2.5, 9])
        text = bursts(rng, keys)
        ours, lru = compare(trace_of(text), [policy, "lru"], setup_of(1, write), 20)
        own_ops = [[op for op, each in text.split() if each == key] for key in keys]
        least = sum(two_state_optimum(ops, 1, write) for ops in own_ops)
        assert paid(ours) <= lru.miss_cost + 3 * least + 1e-9


@pytest.mark.parametrize("policy", ["rw-ski", "rw-ski-stateless"])
def test_ski_adds_at_most_five_optima_when_writes_are_the_cheaper(policy):
    """Theorem 3."""
    rng = random.Random(3)
    for _ in range(60):
        trace, setup = trace_of(bursts(rng, "abc")), setup_of(write=rng.uniform(0.05, 1))
        ours, lru, bound = compare(trace, [policy, "lru", "rw-opt"], setup, 20)
        assert paid(ours) <= lru.miss_cost + 5 * paid(bound) + 1e-9


@pytest.mark.parametrize(
    ("policy", "model", "misses", "write_hits"),
    [
        ("lru", "paper", 1, 9),
        ("rw-ski", "paper", 2, 3),
        ("rw-work", "paper", 3, 3),
        ("rw-opt", "paper", 2, 1),
        ("rw-knapsack", "paper", 4, 0),
        ("lru", "proxy", 1, 9),
        ("rw-ski", "proxy", 2, 3),
        ("rw-work", "proxy", 3, 4),
        ("adaptive", "proxy", 1, 9),
        ("mrc", "proxy", 1, 9),
    ],
)
def test_a_case_worked_by_hand(policy, model, misses, write_hits):
    trace = trace_of("ra" + " wa" * 8 + " ra wa ra ra")
    result = simulate(trace, policy, setup_of(2, 1, model), 100)
    assert (result.misses, result.write_hits) == (misses, write_hits)
    assert result.total_cost == pytest.approx(2 * misses + write_hits + result.memory_cost)


@pytest.mark.parametrize("model", ["paper", "proxy"])
def test_stateless_forgets_a_key_that_was_evicted(model):
    # Writes of 3 against a miss of 1: `a` owes 3 of 4, is evicted, and returns owing 2 or nothing.
    trace = trace_of("ra wa rb ra wa wa wa")
    kept, forgot = compare(trace, ["rw-work", "rw-work-stateless"], setup_of(1, 3, model), SIZE)
    assert (kept.write_hits, forgot.write_hits) == (2, 3)


@pytest.mark.parametrize("eviction", ["lfu", "s3fifo"])
def test_free_writes_leave_the_eviction_policy_as_it_is(eviction):
    trace, setup = ReadWriteTrace(3000), setup_of(write=0, model="proxy")
    plain, gated = compare(trace, [eviction, "rw-work"], setup, 50_000, eviction=eviction)
    assert replace(gated, policy=eviction, eviction=None) == plain


def test_a_class_that_opts_in_is_simulated_as_the_proxy_runs_it():
    classes = [KeyClass(name="a", pattern="a", read_write="rw-ski")]
    trace = trace_of("ra rb" + " wa wb" * 8 + " ra rb")
    result = simulate(trace, "breakeven", setup_of(2, 1, "proxy", classes))
    assert (result.misses, result.write_hits) == (3, 2 + 8)


def test_a_key_beyond_the_limit_goes_back_in():
    trace = trace_of("ra rb wa wb wa wa")
    for most_keys, write_hits in ((2, 2), (1, 3)):
        setup = setup_of(model="proxy", max_read_write_keys=most_keys)
        assert simulate(trace, "rw-ski", setup, 100).write_hits == write_hits


def test_the_baseline_pays_for_writes_but_not_for_fills():
    prices = Prices(miss=5, write=1)
    shadow, batch = ShadowLru(prices, (), 10**6, 10**6), AccessBatch()
    for op in (Op.MISS, Op.WRITE, Op.WRITE, Op.DROP, Op.DROP, Op.MISS, Op.WRITE):
        batch.append(0, op, b"a", 0 if op == Op.MISS else SIZE)
    shadow.consume(batch)
    assert shadow.costs(0).today_cost == pytest.approx(5 + 3)


def test_what_cannot_run_says_why(monkeypatch):
    with pytest.raises(SimulationError, match="write_model"):
        simulate(trace_of("ra"), "adaptive", setup_of())
    with pytest.raises(ValueError, match="keep forbids"):
        KeyClass(name="a", pattern="a", read_write="rw-ski", keep=True)
    monkeypatch.setitem(sys.modules, "ortools.graph.python", None)
    with pytest.raises(SimulationError, match=r"pip install '\.\[bounds\]'"):
        simulate(trace_of("ra rb ra rb"), "rw-opt", setup_of(), SIZE)


def test_the_workload_has_the_shares_that_were_asked_for():
    chunks = list(ReadWriteTrace(150_000, new_share=0.2, max_read_share=0.6))
    keys = [key for chunk in chunks for key in chunk.keys.to_pylist()]
    assert len(set(keys)) / len(keys) == pytest.approx(0.2, abs=0.01)
    assert np.mean(np.concatenate([c.ops for c in chunks]) == Op.READ) == pytest.approx(
        0.3, abs=0.01
    )
    repeats = np.mean([a == b for a, b in itertools.pairwise(keys)])
    assert 0.8 * 6 / np.pi**2 < repeats < 0.8


def test_the_command_line_generates_and_simulates(tmp_path):
    path, runner = str(tmp_path / "rw.csv"), CliRunner()
    generate = ["trace", "generate", path, "--traffic", "read-write", "--requests", "2000"]
    assert runner.invoke(app, generate).exit_code == 0
    flags = ["simulate", path, "--set", "prices.write=1e-6", "--capacity", "50KB"]
    flags += ["--policy", "lru", "--policy", "rw-ski", "--policy", "rw-opt"]
    always, ski, bound = json.loads(runner.invoke(app, [*flags, "--json"]).stdout)["results"]
    assert always["write_cost"] > ski["write_cost"] > 0
    assert always["total_cost"] > ski["total_cost"] > bound["total_cost"]
    assert "writes" in runner.invoke(app, flags).stdout
