"""Our figures beside those of Xie et al., "LBSC+", on the start of the CRAN trace.

As in the paper, a key's miss costs a random computation price plus a price per byte, and one or the
other dominates. Only misses are compared, at one capacity and after a warm-up.
"""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from time import process_time

import numpy as np
import pyarrow as pa

from ebb_policy.batch import AccessBatch
from ebb_policy.fixed.clairvoyant import Clairvoyant
from ebb_policy.lbsc.settings import LbscSettings
from ebb_policy.settings import KeyClass, PolicySettings, Prices
from ebb_policy.units import GB
from ebb_replay.chunk import Chunk
from ebb_replay.simulation.fixed import foresee, make_cache
from ebb_replay.simulator import Setup
from ebb_replay.traces import open_trace

TRACE = "cran-5days.csv.zst"
ROWS = 250_000
WARM_ROWS = 100_000
CAPACITY_BYTES = 500_000_000
PRICE_LEVELS = 16
# The mean computation price, over the transfer price of a request of mean size.
DOMINANT = {"computation": 10, "transfer": 0.1}
PLAIN = {"inference_reuse": False, "splitting": "off", "model_reuse": False}


@dataclass
class Outcome:
    cost: float
    cpu_s: float
    inferences: int = 0
    models: int = 0
    split_per_gb: float = 0


def priced_start(path: Path) -> Chunk:
    """The first rows, with each key behind a letter that gives its price level."""
    rows = []
    for chunk in open_trace(path):
        rows += zip(chunk.at_s, chunk.keys.to_pylist(), chunk.size_bytes, strict=True)
        if len(rows) >= ROWS:
            break
    at_s, keys, sizes = zip(*rows[:ROWS], strict=True)
    keys = [b"%c%s" % (ord("a") + zlib.crc32(key) % PRICE_LEVELS, key) for key in keys]
    return Chunk(np.array(at_s), pa.array(keys, pa.binary()), np.array(sizes))


def priced(trace: Chunk, dominant: str) -> Setup:
    mean = DOMINANT[dominant] * trace.size_bytes.mean() / GB
    fees = 2 * mean * (np.arange(PRICE_LEVELS) + 0.5) / PRICE_LEVELS
    classes = [
        KeyClass(name=f"level{level}", pattern=chr(ord("a") + level) + "*", miss=float(fee))
        for level, fee in enumerate(fees)
    ]
    return Setup(Prices(miss_per_gb=1), classes=classes)


def run(trace: Chunk, setup: Setup, policy: str, **switches: object) -> Outcome:
    setup = replace(setup, policy=PolicySettings(lbsc=LbscSettings(**switches)))
    cache = make_cache(policy, setup, CAPACITY_BYTES)
    if isinstance(cache, Clairvoyant):
        cache.future = foresee([trace], policy)
    started_s, costs = process_time(), []
    for part in (trace.slice(0, WARM_ROWS), trace.slice(WARM_ROWS, ROWS)):
        batch = AccessBatch()
        part.append_to(batch)
        cache.consume(batch)
        costs.append(cache.miss_cost)
    outcome = Outcome(costs[1] - costs[0], process_time() - started_s)
    if policy == "lbsc":
        outcome.inferences, outcome.models = cache.ranker.inferences, cache.ranker.models.trained
        outcome.split_per_gb = cache.ranker.splitter.price_per_byte * GB
    return outcome


def against(ours: Outcome, base: Outcome) -> str:
    names = {"cost": "miss cost", "cpu_s": "CPU", "inferences": "inferences", "models": "trainings"}
    return ", ".join(
        f"{name} {getattr(ours, field) / getattr(base, field) - 1:+.1%}"
        for field, name in names.items()
        if getattr(base, field)
    )


def figures(traces: Path) -> list[tuple[str, str, str]]:
    import lightgbm  # noqa: F401  (so that no run pays for loading it)

    trace, rows = priced_start(traces / TRACE), []
    for dominant in DOMINANT:
        setup = priced(trace, dominant)
        gdsf, oracle = run(trace, setup, "gdsf"), run(trace, setup, "belady-size-cost")
        for name, paper, ours in (
            ("lbsc", "8–13% under", run(trace, setup, "lbsc")),
            ("belady-size-cost", "about 20% under", oracle),
        ):
            saved = 1 - ours.cost / gdsf.cost
            text = f"{abs(saved):.1%} {'under' if saved >= 0 else 'over'}"
            rows.append((f"`{name}` against `gdsf`, {dominant} dominating", paper, text))

    setup = priced(trace, "computation")
    plain = run(trace, setup, "lbsc", **PLAIN)
    full = run(trace, setup, "lbsc", model_reuse=True)
    # The paper picks its static threshold in hindsight. Ours is where the dynamic one ended.
    static = {"splitting": "static", "split_per_gb": full.split_per_gb}
    for what, paper, switches in (
        ("inference reuse", "no figure", {"inference_reuse": True}),
        ("static splitting", "overhead −20% at the same cost", static),
        ("dynamic splitting", "overhead −30%, cost +0.7% at most", {"splitting": "dynamic"}),
        ("model reuse", "trainings −30%, cost about the same", {"model_reuse": True}),
        ("no outlier filter", "no figure", {"outlier_filter": False}),
        ("no admission", "no figure", {"admission": False}),
    ):
        ours = run(trace, setup, "lbsc", **PLAIN | switches)
        rows.append((f"`lbsc`, {what}", paper, against(ours, plain)))
    ours = against(full, plain)
    return [*rows, ("`lbsc`, all three optimisations", "overhead up to −50%", ours)]
