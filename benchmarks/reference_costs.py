"""Every policy's cost on one trace, at three sets of prices, as a share of the best fixed LRU.

    python -m benchmarks.reference_costs TRACE [--miss PRICE]

The last column is the default policy on whole instances, each an eighth of that best size.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from ebb_policy.policies import POLICIES
from ebb_policy.settings import Prices
from ebb_replay.simulator import Setup, compare, simulate
from ebb_replay.traces import open_trace
from ebb_scaler.settings import PoolSettings

MEMORY_GB_HOUR = 0.036
MISS_PRICES = {"flat": (1e-5, 0), "dear": (1e-4, 0), "egress": (4e-7, 0.09)}
SMALLEST_INSTANCE_BYTES = 4_000_000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trace", type=Path)
    parser.add_argument("--miss", type=float, help="one price per miss, in place of the three sets")
    arguments = parser.parse_args()
    miss_prices = MISS_PRICES if arguments.miss is None else {"given": (arguments.miss, 0)}
    trace = list(open_trace(arguments.trace))

    titles = ["prices", "best lru", "at MB", "ttl-opt", "ttl-opt/lru", *POLICIES, "on instances"]
    print("| " + " | ".join(titles) + " |\n|---|" + "--:|" * (len(titles) - 1))
    for name, (miss, miss_per_gb) in miss_prices.items():
        prices = Prices(
            billing="usage", memory_gb_hour=MEMORY_GB_HOUR, miss=miss, miss_per_gb=miss_per_gb
        )
        setup = Setup(prices)
        lru, bound, *online = compare(trace, ["lru", "ttl-opt", *POLICIES], setup)
        pool = PoolSettings(
            instance_memory=max(lru.capacity_bytes // 8, SMALLEST_INSTANCE_BYTES), max_instances=64
        )
        pooled = replace(setup, prices=prices.model_copy(update={"billing": "instance"}), pool=pool)
        shares = [bound, *online, simulate(trace, setup.policy.name, pooled)]
        cells = [
            name,
            f"{lru.total_cost:.6g}",
            f"{lru.capacity_bytes / 1e6:.4g}",
            f"{bound.total_cost:.8g}",
            *(f"{result.total_cost / lru.total_cost:.3f}" for result in shares),
        ]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
