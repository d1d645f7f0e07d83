"""`ebbcache serve` as a child process that cannot outlive this one."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ebb_policy.errors import UserError
from ebb_replay.live.connection import Endpoint, ReplayError
from ebb_scaler.provisioners.lifeline import Lifeline

_HOST = "127.0.0.1"
_START_TIMEOUT_S = 60.0
_STOP_TIMEOUT_S = 10.0
_QUOTED_LINES = 15


@dataclass(frozen=True)
class ChildServer:
    redis: Endpoint
    http_url: str
    process: subprocess.Popen[bytes]
    log: Path

    def failure(self, what: object) -> UserError:
        return _failure(what, self.log)


@contextmanager
def child_server(
    settings: Mapping[str, object], redis_port: int = 0, http_port: int = 0
) -> Iterator[ChildServer]:
    """Serve a local pool on a replay clock, with a temporary state folder.

    `settings` maps dotted names to values. A port that is 0 or taken gives way to a free one.
    """
    with closing(Lifeline()) as lifeline:
        everything = {
            "listen.redis": f"{_HOST}:{_if_free(redis_port)}",
            "listen.http": f"{_HOST}:{_if_free(http_port)}",
            "listen.memcached": None,
            "state_dir": str(lifeline.folder / "state"),
            "clock": "replay",
            "pool.provisioner": "local",
            **settings,
        }
        # The user's variables may describe a production pool.
        command = ["env", *(f"-u{name}" for name in os.environ if name.startswith("EBBCACHE_"))]
        command += [sys.executable, "-m", "ebbcache", "serve"]
        command += [f"--set={name}={json.dumps(value)}" for name, value in everything.items()]
        log = lifeline.folder / "serve.log"
        process = lifeline.spawn(command, log)
        try:
            ports = _await_ports(process, log)
            http_url = f"http://{_HOST}:{ports['http']}"
            yield ChildServer(Endpoint(_HOST, ports["redis"]), http_url, process, log)
        except ReplayError as error:
            raise _failure(error, log) from error
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_TIMEOUT_S)


def _if_free(port: int) -> int:
    """Otherwise 0, so that the server chooses, and nobody can take its choice first."""
    try:
        socket.create_server((_HOST, port)).close()
    except OSError:
        return 0
    return port


def _await_ports(process: subprocess.Popen[bytes], log: Path) -> dict[str, int]:
    deadline_s = time.monotonic() + _START_TIMEOUT_S
    while process.poll() is None and time.monotonic() < deadline_s:
        if ready := re.search(r"Ready: .*\n", log.read_text(errors="replace")):
            return {name: int(port) for name, port in re.findall(r"(\w+) on \S+:(\d+)", ready[0])}
        time.sleep(0.05)
    raise _failure("ebbcache serve did not start", log)


def _failure(what: object, log: Path) -> UserError:
    lines = log.read_text(errors="replace").splitlines()[-_QUOTED_LINES:]
    return UserError("\n  ".join([f"{what}. The server's log ends:", *lines]))
