"""What a trace costs through the live proxy, beside a real Redis at its best fixed size.

    python -m benchmarks.live_cost TRACE

Sizes are scaled so that the best fixed size is eight small instances, and the prices of a byte are
scaled the other way, so costs are those of the full-size trace. Exits 1 if a target is missed.
"""

import argparse
import shutil
import sys
import time
from collections.abc import Iterable
from contextlib import closing
from itertools import pairwise
from pathlib import Path

from ebb_policy.errors import UserError
from ebb_policy.settings import Prices
from ebb_policy.units import format_bytes, parse_bytes
from ebb_replay.chunk import Chunk
from ebb_replay.live.connection import Endpoint
from ebb_replay.live.run import Options, Outcome, replay
from ebb_replay.scaled import Scaled
from ebb_replay.settings import SimulatorSettings
from ebb_replay.simulator import Result, Setup, simulate
from ebb_replay.traces import open_trace
from ebb_scaler.provisioners.lifeline import Lifeline
from ebb_scaler.provisioners.local import find_server
from ebb_scaler.settings import PoolSettings
from ebbcache.runtime.child_server import child_server

INSTANCES_IN_BEST_SIZE = 8
MAX_INSTANCES = 32
SIZE_RATIO = 1.25
MAX_COST_RATIO = 0.80
MAX_PREDICTION_ERROR = 0.05


def show(name: str, run: Outcome | Result) -> None:
    took = f"  in {run.wall_s:.0f} s" if isinstance(run, Outcome) else ""
    print(
        f"{name:24} misses {run.misses:8,}  memory {run.memory_cost:8.3f} "
        f"(ghosts {run.ghost_cost:.3f})  total {run.total_cost:8.3f}{took}",
        flush=True,
    )


def on_redis(trace: Iterable[Chunk], options: Options, binary: Path, size_bytes: int) -> Outcome:
    with closing(Lifeline()) as lifeline:
        socket, log = lifeline.folder / "redis.sock", lifeline.folder / "redis.log"
        flags = ["--port", "0", "--unixsocket", str(socket), "--save", ""]
        flags += ["--maxmemory", str(size_bytes), "--maxmemory-policy", "allkeys-lru"]
        server = lifeline.spawn([str(binary), *flags], log)
        while not socket.exists():
            if server.poll() is not None:
                raise UserError(f"{binary} did not start:\n{log.read_text()}")
            time.sleep(0.01)
        outcome = replay(trace, Endpoint(path=str(socket)), options)
    show(f"{binary.name} {format_bytes(size_bytes)}", outcome)
    return outcome


def best_redis(trace: Iterable[Chunk], options: Options, binary: Path, guess_bytes: int) -> float:
    """Try sizes around the guess until the cheapest has a dearer one on each side."""
    costs: dict[int, float] = {}
    best = 0
    while untried := [step for step in (best, best - 1, best + 1) if step not in costs]:
        size_bytes = round(guess_bytes * SIZE_RATIO ** untried[0])
        costs[untried[0]] = on_redis(trace, options, binary, size_bytes).total_cost
        best = min(costs, key=costs.__getitem__)
    return costs[best]


def measure(arguments: argparse.Namespace) -> bool:
    trace = open_trace(arguments.trace)
    full_size = Prices(
        billing="usage",
        memory_gb_hour=arguments.memory_gb_hour,
        miss=arguments.miss,
        miss_per_gb=arguments.miss_per_gb,
    )
    best_bytes = simulate(trace, "lru", Setup(prices=full_size), None).mean_bytes
    scaled_best_bytes = INSTANCES_IN_BEST_SIZE * arguments.instance_memory
    scale = scaled_best_bytes / best_bytes
    print(f"Best simulated LRU: {format_bytes(best_bytes)}. Sizes are scaled by {scale:.4g}.")
    prices = Prices(
        memory_gb_hour=full_size.memory_gb_hour / scale,
        miss=full_size.miss,
        miss_per_gb=full_size.miss_per_gb / scale,
    )
    pool = {"instance_memory": arguments.instance_memory, "max_instances": MAX_INSTANCES}
    setup = Setup(
        prices=prices,
        pool=PoolSettings.model_validate(pool),
        simulator=SimulatorSettings(key_overhead=64, count_key_bytes=True),
    )
    predicted = simulate(Scaled(trace, scale), setup.policy.name, setup, None)
    show("ebbcache, simulated", predicted)

    options = Options(size_scale=scale, prices=prices)
    with child_server({"prices": prices.model_dump(), "pool": pool}) as server:
        live = replay(trace, server.redis, options)
    show("ebbcache, live", live)
    counts = [sample.instances for sample in live.pool]
    grew = sum(after > before for before, after in pairwise(counts))
    shrank = sum(after < before for before, after in pairwise(counts))
    error = predicted.total_cost / live.total_cost - 1
    verdicts = {
        f"{min(counts)} to {max(counts)} instances; grew {grew} times, shrank {shrank}": (
            grew > 0 and shrank > 0
        ),
        f"simulator's error {error:+.1%} (target: within {MAX_PREDICTION_ERROR:.0%})": (
            abs(error) <= MAX_PREDICTION_ERROR
        ),
    }
    if not arguments.skip_redis:
        binary = find_server(shutil.which("redis-server"))
        ratio = live.total_cost / best_redis(trace, options, binary, scaled_best_bytes)
        line = f"live cost / best fixed Redis {ratio:.3f} (target: at most {MAX_COST_RATIO})"
        verdicts[line] = ratio <= MAX_COST_RATIO
    for line, met in verdicts.items():
        print(f"{'met' if met else 'MISSED':6} {line}")
    return all(verdicts.values())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("trace", type=Path)
    parser.add_argument("--memory-gb-hour", type=float, default=0.036, help="at full size")
    parser.add_argument("--miss", type=float, default=1e-4)
    parser.add_argument("--miss-per-gb", type=float, default=0.0, help="at full size")
    parser.add_argument("--instance-memory", type=parse_bytes, default="16MB", help="once scaled")
    parser.add_argument("--skip-redis", action="store_true", help="only test the prediction")
    try:
        sys.exit(0 if measure(parser.parse_args()) else 1)
    except UserError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
