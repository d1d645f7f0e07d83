"""Kumar, Lipcon, Purohit and Sarlos, "Linear Elastic Caching via Ski Rental".

As there, policies learn on a trace's first half, are measured on its second, and are set against
GDSF at its best size. The paper gives its savings on public traces only as a chart.
"""

from pathlib import Path

from ebb_policy.settings import Prices
from ebb_replay.settings import SimulatorSettings
from ebb_replay.simulator import Setup, compare
from ebb_replay.traces import open_trace

MEMORY_GB_HOUR = 0.036
TRACES = {
    "CRAN": ("cran-5days.csv.zst", 1e-5),
    "Tencent": ("tencent-2706.csv.zst", 2e-7),
    "CloudPhysics": ("cloudphysics.oracleGeneral.zst", 2e-7),
}
PAPER = {
    "breakeven": "a saving",
    "randomized": "a saving",
    "per-key": "a larger saving",
    "tree": "−5% in Spanner, against its fixed cache",
    "ttl-opt": "",
}


def figures(traces: Path) -> list[tuple[str, str, str]]:
    changes: dict[str, list[str]] = {policy: [] for policy in PAPER}
    for name, (file, miss) in TRACES.items():
        trace = list(open_trace(traces / file))
        setup = Setup(
            Prices(billing="usage", memory_gb_hour=MEMORY_GB_HOUR, miss=miss),
            simulator=SimulatorSettings(
                warm_up=(trace[-1].at_s[-1] - trace[0].at_s[0]) / 2, resize_on_hit=True
            ),
        )
        gdsf, *results = compare(trace, ["gdsf", *PAPER], setup)
        for each in results:
            changes[each.policy].append(f"{name} {each.total_cost / gdsf.total_cost - 1:+.1%}")
    return [
        (f"`{policy}`, total cost against best `gdsf`", paper, ", ".join(changes[policy]))
        for policy, paper in PAPER.items()
    ]
