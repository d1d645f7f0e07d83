"""Seconds from a fault until ebbcache has dealt with it, on default settings."""

import argparse
import contextlib
import os
import signal
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.many_proxies import deployment
from tests.faults.sentinels import NAME, Watched
from tests.servers import Proxy, Server, wait_until

KEYS = 100_000


def seconds_until(condition):
    started_s = time.monotonic()
    wait_until(condition, 60)
    return time.monotonic() - started_s


def takes_writes(proxy):
    with contextlib.closing(proxy.wire()) as wire:
        return wire.call("SET", "key", "value") == b"+OK\r\n"


class Rig(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))

    def server(self, *options):
        server = Server(tempfile.mkdtemp(dir=self.folder), *options)
        self.callback(server.stop)
        return server

    def proxy(self, url=None, **settings):
        if url:
            settings |= {"pool__provisioner": "static", "pool__addresses": [url]}
        proxy = Proxy(self.folder, **settings)
        self.callback(proxy.stop)
        wait_until(lambda: takes_writes(proxy))
        return proxy


def ebbcache_killed_and_started(rig):
    proxy = rig.proxy(rig.server("--maxmemory", "1gb").url, pool__may_evict=True)
    for first in range(0, KEYS, 1000):
        proxy.client().mset({f"key:{first + n}": "x" * 100 for n in range(1000)})
    proxy.process.kill()
    proxy.process.wait()
    started_s = time.monotonic()
    proxy.start()
    wait_until(lambda: takes_writes(proxy))
    return time.monotonic() - started_s


def local_instance_dies(rig):
    proxy = rig.proxy()
    os.kill(proxy.instance(0).info()["process_id"], signal.SIGKILL)
    wait_until(lambda: not takes_writes(proxy))
    return seconds_until(lambda: takes_writes(proxy))


def primary_demoted(rig):
    primary, successor = rig.server(), rig.server()
    proxy = rig.proxy(primary.url)
    primary.client().replicaof("127.0.0.1", successor.port)
    return seconds_until(lambda: not proxy.status()["instances"][0]["up"])


def sentinels_name_a_successor(rig):
    group = rig.enter_context(Watched(rig.folder, rig.server, 3))
    proxy = rig.proxy(group.url(), pool__sentinel_password=group.sentinel_password)
    group.primary.process.kill()

    def is_named_by(sentinel):
        address = sentinel.control.sentinel_get_master_addr_by_name(NAME, return_responses=True)
        return int(address[1]) == group.replica.port

    wait_until(lambda: any(map(is_named_by, group.sentinels)), 60)
    return seconds_until(lambda: takes_writes(proxy))


def active_scaler_killed(rig):
    roles = ["scaler", "scaler", "proxy"]
    active, standby, proxy = rig.enter_context(deployment(roles, 3, 100_000_000))
    proxy.status()
    assert "ebbcache_cost_total" in active.metrics()
    active.process.kill()
    return seconds_until(lambda: "ebbcache_cost_total" in standby.metrics())


FAULTS = [
    ebbcache_killed_and_started,
    local_instance_dies,
    primary_demoted,
    sentinels_name_a_successor,
    active_scaler_killed,
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    print(f"{'':32}{'median':>8}{'longest':>9}")
    for fault in FAULTS:
        times_s = []
        for _ in range(rounds):
            with Rig() as rig:
                times_s.append(fault(rig))
        name = fault.__name__.replace("_", " ")
        print(f"{name:32}{statistics.median(times_s):8.2f}{max(times_s):9.2f}", flush=True)


if __name__ == "__main__":
    main()
