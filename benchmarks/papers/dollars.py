"""Mandarapu and Kunkunuru, "Caching for Dollars, Not Hits".

The paper says only that its synthetic popularity is Zipf and independent of size, so the other
parameters are ours. Its real trace is Twitter's, and ours is CRAN's.
"""

import time
from pathlib import Path
from statistics import median

import numpy as np
import pyarrow as pa

from ebb_policy.settings import KeyClass, Prices
from ebb_replay.advice.dollars import crossover_bytes, heterogeneity, regrets
from ebb_replay.advice.presets import ORIGIN_PRESETS
from ebb_replay.bounds.gaps import first_rows
from ebb_replay.chunk import Chunk
from ebb_replay.simulator import Setup
from ebb_replay.traces import open_trace

# The crossover that the paper gives, and the fee and egress that it implies.
PAPER_PRICES = {"s3": (4444, 4e-7, 0.09), "gcs": (333, 4e-8, 0.12), "azure": (460, 4e-8, 0.087)}
CRAN_PRICES = {"flat": (1e-5, 0, 220 * 10**6), "egress": (4e-7, 0.09, 2200 * 10**6)}
KEYS, REQUESTS, PRICE_CLASSES = 500, 5000, 50
SEEDS = range(5)


def figures(traces: Path) -> list[tuple[str, str, str]]:
    return [*_crossovers(), *_regret_law(), _synthetic_bracket(), *_cran(traces)]


def _setup(miss: float, miss_per_gb: float, classes: tuple[KeyClass, ...] = ()) -> Setup:
    return Setup(Prices(billing="usage", miss=miss, miss_per_gb=miss_per_gb), classes=classes)


def _crossovers() -> list[tuple[str, str, str]]:
    rows = []
    for store, (paper_bytes, *prices) in PAPER_PRICES.items():
        preset = ORIGIN_PRESETS[f"{store}-egress"]
        ours = crossover_bytes(_setup(*prices).prices)
        listed = crossover_bytes(_setup(preset.miss, preset.miss_per_gb).prices)
        both = f"{ours:,.0f} B at its prices, {listed:,.0f} B at our preset's"
        rows.append((f"Crossover, {store}", f"{paper_bytes:,} B", both))
    return rows


def _zipf(random: np.random.Generator, sizes: np.ndarray) -> list[Chunk]:
    weights = np.arange(1, KEYS + 1) ** -0.9
    ids = random.choice(KEYS, REQUESTS, p=weights / weights.sum())
    keys = pa.array([b"%d:%d" % (key % PRICE_CLASSES, key) for key in ids], pa.binary())
    return [Chunk(np.arange(REQUESTS, dtype=float), keys, sizes[ids].astype(np.int64))]


def _regret_law() -> list[tuple[str, str, str]]:
    """Equal sizes, so that the optimum is exact, and log-normal prices of a rising spread."""
    points = []
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        for spread in np.linspace(0, 3, 7):
            trace = _zipf(random, np.ones(KEYS))
            classes = tuple(
                KeyClass(name=f"c{at}", pattern=f"{at}:*", miss=price)
                for at, price in enumerate(random.lognormal(0, spread, PRICE_CLASSES))
            )
            setup = _setup(1, 0, classes)
            lru, gdsf = regrets(trace, setup, KEYS // 10, ["lru", "gdsf"]).regrets
            points.append((heterogeneity(trace, setup), lru.most, gdsf.most))
    h, lru, gdsf = np.array(points).T
    spearman = np.corrcoef(_ranks(h), _ranks(lru))[0, 1]
    return [
        ("LRU's regret against H, Spearman", "0.87", f"{spearman:.2f}"),
        ("LRU's regret at H = 0", "about 0.65", f"{median(lru[h == 0]):.2f}"),
        ("GDSF's regret over LRU's, H ≥ 0.5", "0.13", f"{median((gdsf / lru)[h >= 0.5]):.2f}"),
    ]


def _ranks(values: np.ndarray) -> np.ndarray:
    """Ties share the mean of their ranks."""
    ordered = np.sort(values)
    return (ordered.searchsorted(values, "left") + ordered.searchsorted(values, "right")) / 2


def _synthetic_bracket() -> tuple[str, str, str]:
    brackets = []
    for seed in SEEDS:
        random = np.random.default_rng(seed)
        sizes = random.lognormal(9, 1.5, KEYS) + 1
        trace = _zipf(random, sizes)
        for share in (0.05, 0.1, 0.2):
            brackets.append(
                regrets(trace, _setup(4e-7, 0.09), int(share * sizes.sum()), []).bracket
            )
    return "Median bracket, synthetic unequal sizes", "4%", f"{median(brackets):.1%}"


def _cran(traces: Path) -> list[tuple[str, str, str]]:
    trace, rows = list(first_rows(open_trace(traces / "cran-5days.csv.zst"), 100_000)), []
    for name, (*prices, capacity_bytes) in CRAN_PRICES.items():
        setup, started_s = _setup(*prices), time.process_time()
        window = regrets(trace, setup, capacity_bytes, ["lru", "gdsf"])
        took_s = time.process_time() - started_s
        lru, gdsf = (each.most for each in window.regrets)
        what = f"{window.rows:,} CRAN requests, {name} prices, {capacity_bytes // 10**6:,} MB"
        ours = f"H {heterogeneity(trace, setup):.2f}: LRU {lru:.2f}, GDSF {gdsf:.2f}"
        rows.append((f"Bracket, {what}", "", f"{window.bracket:.3%} in {took_s:.0f} s of CPU"))
        rows.append(("Regrets there", "", ours))
    return rows
