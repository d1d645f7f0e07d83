"""What several proxies over a Redis Cluster cost and carry.

    python -m benchmarks.many_proxies rates
    python -m benchmarks.many_proxies cost TRACE

`rates` loads one proxy and gives requests per CPU-second for it and for the scaler that hears it.
`cost` replays a trace through one proxy, then spread at random over three, and exits 1 if the
costs differ by over 3%.
"""

import argparse
import os
import random
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from ebb_policy.settings import Prices
from ebb_replay.live.connection import Endpoint, RedisConnection
from ebb_replay.live.run import Options, replay
from ebb_replay.simulator import Setup, simulate
from ebb_replay.traces import open_trace
from tests.cluster.rig import Cluster
from tests.servers import Proxy

MAX_DIFFERENCE = 0.03
INSTANCE_BYTES = 24_000_000
NODES = 4
# The adaptive policy wants about this share of the best fixed size.
POOL_SHARE = 0.7


@contextmanager
def deployment(roles, nodes, instance_bytes, **settings):
    with ExitStack() as running:

        def folder():
            return running.enter_context(tempfile.TemporaryDirectory())

        options = ("--maxmemory", instance_bytes, "--maxmemory-policy", "allkeys-lru")
        cluster = Cluster(folder(), nodes, options=options, timeout_ms=60_000)
        running.callback(cluster.stop)
        settings |= {"pool__provisioner": "static", "pool__addresses": cluster.urls}
        processes = []
        for role in roles:
            processes.append(Proxy(folder(), "--role", role, **settings))
            running.callback(processes[-1].stop)
        yield processes


class Spread:
    """Each pipeline goes to a proxy drawn at random, so a fill seldom follows its miss's path."""

    def __init__(self, connections):
        self._connections = connections
        self._random = random.Random(1)

    def exchange(self, changes, keys):
        return self._random.choice(self._connections).exchange(changes, keys)


def replayed_cost(trace, scale, prices, roles):
    settings = {"clock": "replay", "prices": prices.model_dump()}
    with deployment(roles, NODES, INSTANCE_BYTES, **settings) as processes, ExitStack() as opened:
        endpoints = [Endpoint("127.0.0.1", each.port) for each in processes if each.port]
        spread = Spread([opened.enter_context(closing(RedisConnection(e))) for e in endpoints])
        options = Options(size_scale=scale, prices=prices, clock_step_s=60)
        outcome = replay(trace, endpoints[0], options, through=spread)
    print(f"{' '.join(roles):26} misses {outcome.misses:8,}  total {outcome.total_cost:.3f}")
    return outcome.total_cost


def cost(arguments):
    trace = open_trace(arguments.trace)
    full_size = Prices(billing="usage", memory_gb_hour=0.036, miss=arguments.miss)
    best_bytes = simulate(trace, "lru", Setup(prices=full_size), None).mean_bytes
    scale = NODES * INSTANCE_BYTES / (POOL_SHARE * best_bytes)
    prices = Prices(memory_gb_hour=full_size.memory_gb_hour / scale, miss=full_size.miss)
    one = replayed_cost(trace, scale, prices, ["all"])
    three = replayed_cost(trace, scale, prices, ["scaler", "proxy", "proxy", "proxy"])
    print(f"Three proxies cost {three / one - 1:+.1%} against one")
    return abs(three / one - 1) <= MAX_DIFFERENCE


def cpu_s(process):
    fields = Path(f"/proc/{process.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def rates(arguments):
    with deployment(["scaler", "proxy"], 3, 500_000_000) as (scaler, proxy):

        def load(test, requests, pipeline):
            options = {"p": proxy.port, "t": test, "n": requests, "P": pipeline, "r": 100_000}
            flags = [str(word) for name, value in options.items() for word in (f"-{name}", value)]
            subprocess.run(
                ["redis-benchmark", "-d", "100", *flags], check=True, capture_output=True
            )

        load("set", 400_000, 16)
        for pipeline, requests in ((16, 3_000_000), (1, 300_000)):
            before = cpu_s(proxy), cpu_s(scaler), scaler.status()["hits"]
            load("get", requests, pipeline)
            heard = proxy.status()["hits"] - before[2]
            print(
                f"pipeline {pipeline:2}: proxy {requests / (cpu_s(proxy) - before[0]):9,.0f} "
                f"requests, scaler {heard / (cpu_s(scaler) - before[1]):9,.0f} accesses per "
                f"CPU-second; the scaler heard of {heard / requests:.0%} as hits"
            )
    return True


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    commands.add_parser("rates").set_defaults(run=rates)
    costing = commands.add_parser("cost")
    costing.add_argument("trace", type=Path)
    costing.add_argument("--miss", type=float, default=1e-4)
    costing.set_defaults(run=cost)
    arguments = parser.parse_args()
    sys.exit(0 if arguments.run(arguments) else 1)


if __name__ == "__main__":
    main()
