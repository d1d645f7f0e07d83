import functools
import math
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ebb_policy.batch import AccessBatch, Op
from ebb_policy.costs.pricing import Tariff
from ebb_policy.errors import UserError
from ebb_policy.fixed.lbsc import Lbsc
from ebb_policy.lbsc.models import Models, divergence_bits
from ebb_policy.lbsc.ranker import Ranker
from ebb_policy.lbsc.settings import LbscSettings
from ebb_policy.lbsc.splitting import CALM_EVICTIONS, EVICTIONS_PER_PROBE, Splitter
from ebb_policy.settings import KeyClass, PolicySettings, Prices
from ebb_policy.virtual_cache import VirtualCache
from tests.policy.test_fixed import PRICES, play, reads

ORACLE = "belady-size-cost"
PLAIN = {"inference_reuse": False, "splitting": "off", "model_reuse": False}


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.integers(1, 9), min_size=30), st.integers(9, 30))
def test_the_oracle_matches_a_plain_search(keys, capacity_bytes):
    # A key is its own size. Irrational prices leave no ties but among keys never read again.
    fees = {key: math.sqrt(p) for key, p in enumerate([2, 3, 5, 7, 11, 13, 17, 19, 23], 1)}
    stored, cost = set(), 0
    for row, key in enumerate(keys):
        cost += fees[key] * (key not in stored)
        stored.add(key)
        ahead = keys[row + 1 :]
        worth = {k: fees[k] / k / (ahead.index(k) + 1) if k in ahead else 0 for k in stored}
        while sum(stored) > capacity_bytes:
            stored.remove(min(stored, key=worth.get))
    classes = [KeyClass(name=f"c{key}", pattern=str(key), miss=fee) for key, fee in fees.items()]
    cache = play([(Op.READ, key, key) for key in keys], capacity_bytes, ORACLE, classes)
    assert cache.miss_cost == pytest.approx(cost)


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.integers(0, 5), min_size=8, max_size=16), st.integers(1, 3))
def test_with_equal_sizes_and_prices_the_oracle_equals_brute_force(keys, capacity):
    @functools.cache
    def fewest(row, stored):
        if row == len(keys):
            return 0
        held = stored | {keys[row]}
        choices = [held] if len(held) <= capacity else [held - {key} for key in held]
        return (keys[row] not in stored) + min(fewest(row + 1, each) for each in choices)

    assert play(reads(keys), capacity, ORACLE).misses == fewest(0, frozenset())


def loop_among_strangers():
    """50 keys come round in turn. Between them come keys of nearly their size, once each."""
    return [(row // 2 % 50, 101) if row % 2 else (f"once{row}", 100) for row in range(3000)]


def run(rows, capacity_bytes, **switches):
    cache, batch = Lbsc(capacity_bytes, Tariff(PRICES)), AccessBatch()
    cache.configure(LbscSettings(**{"window": 300, "batch": 1000, "sample": 16} | PLAIN | switches))
    for at_s, (key, size_bytes) in enumerate(rows):
        batch.append(at_s, Op.READ, str(key).encode(), size_bytes)
    cache.consume(batch)
    assert cache.stored_bytes <= capacity_bytes
    return cache


@functools.cache
def looped(**switches):
    return run(loop_among_strangers(), 5060, **switches)


def test_it_learns_what_gdsf_cannot():
    gdsf = play([(Op.READ, *row) for row in loop_among_strangers()], 5060, "gdsf")
    assert looped().hits > 900 > 3 * gdsf.hits


def test_a_seed_fixes_the_result():
    again, other = run(loop_among_strangers(), 5060), looped(seed=1)
    assert (again.hits, again.ranker.inferences) == (looped().hits, looped().ranker.inferences)
    assert other.ranker.inferences != again.ranker.inferences


def test_admission_turns_away_what_would_push_out_a_better_key():
    assert looped().hits > looped(admission=False).hits


def test_inference_reuse_saves_inferences_and_few_hits_go():
    plain, reusing = looped(), looped(inference_reuse=True)
    assert plain.ranker.reused_inferences == 0 < reusing.ranker.reused_inferences
    assert reusing.ranker.inferences < 0.75 * plain.ranker.inferences
    assert reusing.hits > 0.9 * plain.hits


def test_model_reuse_trains_again_only_for_another_spread_of_popularity():
    rows = [(row % 64, 1) for row in range(2000)]
    rows = [*rows, *[(row % 2, 1) for row in range(2000)], *rows]
    always = run(rows, 1000).ranker.models
    reusing = run(rows, 1000, model_reuse=True, reuse_divergence=0.02).ranker.models
    assert always.reused == 0
    assert 2 <= reusing.trained <= 5
    assert reusing.trained + reusing.reused == always.trained >= 10


def test_divergence_runs_from_zero_to_one_bit():
    one, other = np.array([0.5, 0.5, 0]), np.array([0, 0.5, 0.5])
    assert divergence_bits(one, one) == 0
    assert divergence_bits(one, other) == 0.5


def labelled(monkeypatch, keys, writes=(), **switches):
    """Each key's (last gap, label) pairs, with a window of 16 and nothing stored."""
    rows = {}

    def learn(_, features, distances, hashes):
        for key, gap, distance in zip(hashes, features[:, 1], distances, strict=True):
            rows.setdefault(key, []).append((None if np.isnan(gap) else gap, distance))

    monkeypatch.setattr(Models, "learn", learn)
    ranker = Ranker(LbscSettings(window=16, batch=64, **switches))
    for row in range(400):
        ranker.observe(keys.get(row, 1000 + row), row not in writes, 1, 1)
    assert ranker.history.keys <= 16
    return rows


def test_a_label_is_the_distance_to_the_next_read_or_twice_the_window(monkeypatch):
    rows = labelled(monkeypatch, {20: 7, 25: 7, 28: 7, 60: 7}, writes=[28])
    assert rows[7] == [(None, 5), (5, 32), (3, 32), (None, 32)]


@pytest.mark.parametrize("switch", [True, False])
def test_the_outlier_filter_drops_a_quick_return_after_a_long_absence(monkeypatch, switch):
    rows = []
    monkeypatch.setattr(Models, "learn", lambda _, x, y, __: rows.extend(np.c_[x[:, :2], y]))
    ranker = Ranker(LbscSettings(window=16, batch=64, outlier_filter=switch))
    for row in range(300):
        ranker.observe(7 if row in (0, 100, 103) else 1000 + row, True, 1, 1)
        ranker.store(7)
    outliers = sum(max(age, gap) > 16 > label for age, gap, label in rows)
    assert (outliers > 0, ranker.history.outliers > 0) == (not switch, switch)


def test_static_splitting_ranks_only_cheap_keys_unless_there_are_none():
    def victim(**switches):
        ranker = Ranker(LbscSettings(**PLAIN | switches))
        for key, price in [(1, 2), *[(2, 1), (3, 1)] * 20]:
            ranker.observe(key, True, 10**9, price)
            ranker.store(key)
        return ranker.lowest(1)

    assert victim() == victim(splitting="static", split_per_gb=0.5) == [1]
    assert victim(splitting="static", split_per_gb=1.5) == [2]
    with pytest.raises(ValueError, match="needs split_per_gb"):
        LbscSettings(splitting="static")


def test_the_dynamic_threshold_rises_to_cover_victims_and_keeps_probing():
    splitter = Splitter(LbscSettings(split_per_gb=10**9))
    assert [splitter.record(1, 1.2) for _ in range(3)] == [True, True, False]
    assert not splitter.only_cheap
    splitter.record(CALM_EVICTIONS, 1)
    assert splitter.only_cheap
    splitter.record(EVICTIONS_PER_PROBE, 1)
    assert not splitter.only_cheap
    assert splitter.record(1, 5)
    assert (splitter.only_cheap, splitter.price_per_byte) == (True, pytest.approx(1.1**3))


def test_dynamic_splitting_spares_the_dear_keys_their_inferences():
    rows = [(row // 2 % 50, 1) if row % 2 else (f"once{row}", 1000) for row in range(4000)]
    plain, split = (run(rows, 50_050, splitting=how) for how in ("off", "dynamic"))
    assert split.ranker.inferences < 0.75 * plain.ranker.inferences
    assert split.hits == plain.hits


def test_a_missing_lightgbm_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(UserError, match=r"pip install '\.\[ml\]'"):
        Lbsc(1, Tariff(PRICES))


def test_a_ranked_key_is_spared_if_pinned_owed_recent_or_used_since_its_ranking():
    cache = VirtualCache(Prices(), PolicySettings(min_ttl=10))

    def use(at_s, op, key):
        batch = AccessBatch()
        batch.append(at_s, op, key, 100)
        cache.consume(batch)

    for op, key in [(Op.READ, b"old"), (Op.READ, b"used"), (Op.PIN, b"lock"), (Op.WRITE, b"owed")]:
        use(0, op, key)
    ranked_at_s = cache.mark_time()
    use(0, Op.HIT, b"used")
    cache.advance(9)
    assert cache.claim(0, b"old", ranked_at_s) == 0
    cache.advance(11)
    claims = [
        cache.claim(0, key, ranked_at_s) for key in (b"old", b"old", b"used", b"lock", b"owed")
    ]
    assert (claims, cache.stored_keys) == ([100, None, 0, None, 0], 3)
