"""Real servers for tests: ebbcache as its own process, and plain Redis or Valkey."""

import json
import os
import random
import re
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pytest
import redis
from prometheus_client.parser import text_string_to_metric_families

from ebb_policy.slots import key_slot
from ebb_scaler.pool.slot_plan import assign_slots
from ebb_scaler.provisioners.local import find_server
from tests.wire import Wire

# Below the ephemeral ports of Linux and macOS.
_PORTS = range(20_000, 32_768)
# More than any test needs at once, and few enough for a limit of 256 descriptors.
_MAX_CLAIMS = 64
_claims = []


def wait_until(condition, timeout_s=30):
    """For real processes and sockets. Policy time is moved with EBB CLOCK, never waited for."""
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "the condition never held"
        time.sleep(0.01)
    return result


def was_given_ttl(pexpiretime, ttl_s, since_s):
    """Exact however long the test was kept waiting, which the reply to TTL is not."""
    return int(1000 * since_s) <= int(pexpiretime[1:]) - 1000 * ttl_s <= 1000 * time.time()


def need(program):
    path = shutil.which(program)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return path


def free_port():
    """A TCP port that stays free until the caller's server binds it, and over a restart.

    The kernel gives none of these to an outgoing connection or to a bind of port 0. Other test
    processes keep off it because this one holds the UDP port of the same number.
    """
    for port in random.SystemRandom().sample(_PORTS, 1000):
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(("127.0.0.1", port))
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
            continue
        _claims.append(claim)
        if len(_claims) > _MAX_CLAIMS:
            _claims.pop(0).close()
        return port
    pytest.fail(f"no port is free in {_PORTS}")


def key_on(shard, shards, prefix="k"):
    """A key that lives on that shard of a pool that started with `shards` instances."""
    owners = assign_slots(range(shards))
    names = (f"{prefix}{number}" for number in range(10_000))
    return next(name for name in names if owners[key_slot(name.encode())] == shard)


class _Process:
    @property
    def fault(self):
        code = self.process.poll()
        return None if code is None else f"{type(self).__name__} exited with status {code}"

    def client(self, **options):
        client = redis.Redis("127.0.0.1", self.port, **options)
        self._opened.append(client)
        return client

    def wire(self, protocol=2):
        wire = Wire(("127.0.0.1", self.port))
        self._opened.append(wire)
        if protocol == 3:
            assert wire.call("HELLO", 3).startswith(b"%")
        return wire

    def close_clients(self):
        while self._opened:
            self._opened.pop().close()


class Server(_Process):
    """The bundled Valkey, or another binary."""

    def __init__(self, folder, *options, binary=None):
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self._opened = []
        self._command = [binary or find_server(None), "--bind", "127.0.0.1", "--dir", folder]
        self._command += ["--port", str(self.port), "--save", "", *map(str, options)]
        self.start()

    def start(self):
        self.process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL)
        wait_until(self._listens)

    def _listens(self):
        assert self.process.poll() is None, "the server exited"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        self.close_clients()
        self.process.kill()
        self.process.wait()


class Proxy(_Process):
    """`ebbcache serve` on free ports. Settings are keywords, with `__` for the dot."""

    def __init__(self, folder, *arguments, **settings):
        self.log_path = Path(folder) / "ebbcache.log"
        self._opened = []
        defaults = {f"listen__{port}": "127.0.0.1:0" for port in ("redis", "memcached", "http")}
        self._command = [sys.executable, "-m", "ebbcache", "serve"]
        self._command += map(str, arguments)
        for name, value in (defaults | {"state_dir": f"{folder}/state"} | settings).items():
            self._command += ["--set", f"{name.replace('__', '.')}={json.dumps(value)}"]
        self.start()

    def start(self):
        logged_bytes = self.log_path.stat().st_size if self.log_path.exists() else 0
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(self._command, stderr=log)

        def ready():
            assert self.process.poll() is None, self.log
            return re.search(rb"Ready: .*\n", self.log_path.read_bytes()[logged_bytes:])

        found = re.findall(r"(\w+) on \S+:(\d+)", wait_until(ready)[0].decode())
        self.ports = {name: int(port) for name, port in found}
        self.port = self.ports.get("redis")

    @property
    def log(self):
        return self.log_path.read_text()

    @property
    def fault(self):
        log = self.log
        return log if "Traceback" in log else super().fault

    def http(self, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{self.ports['http']}{path}", timeout=30) as response:
            return response.read().decode()

    def status(self):
        return json.loads(self.http("/status.json"))

    def metrics(self):
        """Each sample's value, by its name followed by its labels' values."""
        families = text_string_to_metric_families(self.http("/metrics"))
        samples = (sample for family in families for sample in family.samples)
        return {":".join([s.name, *s.labels.values()]): s.value for s in samples}

    def instance(self, shard):
        """A client that goes straight to one of the local instances."""
        client = redis.Redis(unix_socket_path=self.status()["instances"][shard]["address"])
        self._opened.append(client)
        return client

    def scale(self, count):
        assert self.wire().call("EBB", "SCALE", count) == b"+OK\r\n"
        wait_until(lambda: not self.status()["resizing"], 120)
        assert len(self.status()["instances"]) == count

    def stop(self):
        self.close_clients()
        self.process.terminate()
        try:
            self.process.wait(30)
        finally:
            self.process.kill()
        assert "Traceback" not in self.log, self.log
