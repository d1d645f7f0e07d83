"""The CPU of a GET with an option turned on, as a multiple of the same GET's without it."""

import argparse
import statistics
import subprocess

from benchmarks.many_proxies import cpu_s
from benchmarks.recovery import Rig
from tests.servers import wait_until

KEYS = 100_000
REQUESTS_BY_PIPELINE = {1: 60_000, 16: 600_000}


def load(target, test, requests, pipeline):
    options = {"p": target.port, "t": test, "n": requests, "P": pipeline, "r": KEYS, "d": 100}
    flags = [str(word) for name, value in options.items() for word in (f"-{name}", value)]
    before_s = cpu_s(target)
    subprocess.run(["redis-benchmark", *flags], check=True, capture_output=True)
    return cpu_s(target) - before_s


def filled(target):
    """With every key, so that no read goes to an origin."""
    client = target.client()
    for first in range(0, KEYS, 1000):
        client.mset({f"key:{first + n:012}": "x" * 100 for n in range(1000)})
    return target


def monitored(rig):
    plain, watched = filled(rig.server()), filled(rig.server())
    command = ["redis-cli", "-p", str(watched.port), "monitor"]
    monitor = rig.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
    rig.callback(monitor.kill)
    client = watched.client()
    wait_until(lambda: any("O" in each["flags"] for each in client.client_list()))
    return plain, watched


def proxies(rig, **settings):
    return filled(rig.proxy()), filled(rig.enter_context(Rig()).proxy(**settings))


def with_origin(rig, pattern):
    origin = f"http://127.0.0.1:{rig.server().port}/"
    return proxies(rig, classes=[{"name": "fetched", "pattern": pattern, "origin": origin}])


OPTIONS = {
    "a server under MONITOR": monitored,
    "recording": lambda rig: proxies(rig, record__folder=str(rig.folder / "traces")),
    "an origin for other keys": lambda rig: with_origin(rig, "other:*"),
    "an origin for these keys": lambda rig: with_origin(rig, "key:*"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    for name, start in OPTIONS.items():
        with Rig() as rig:
            plain, changed = start(rig)
            for pipeline, requests in REQUESTS_BY_PIPELINE.items():
                ratios = [
                    load(changed, "get", requests, pipeline)
                    / load(plain, "get", requests, pipeline)
                    for _ in range(rounds)
                ]
                print(
                    f"{name:26}pipeline {pipeline:2}: {statistics.median(ratios):5.2f} "
                    f"({min(ratios):.2f} to {max(ratios):.2f})",
                    flush=True,
                )


if __name__ == "__main__":
    main()
