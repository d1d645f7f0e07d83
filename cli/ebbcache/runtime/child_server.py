"""`ebbcache serve` as a child process that cannot outlive this one."""

import http.client
import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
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
        lines = self.log.read_text(errors="replace").splitlines()[-_QUOTED_LINES:]
        return UserError("\n  ".join([f"{what}. The server's log ends:", *lines]))


@contextmanager
def child_server(
    settings: Mapping[str, object], redis_port: int = 0, http_port: int = 0
) -> Iterator[ChildServer]:
    """Serve a local pool on a replay clock, with a temporary state folder.

    `settings` maps dotted names to values. A port that is 0 or taken gives way to a free one.
    """
    with closing(Lifeline()) as lifeline:
        redis_port, http_port = _free_ports(redis_port, http_port)
        everything = {
            "listen.redis": f"{_HOST}:{redis_port}",
            "listen.http": f"{_HOST}:{http_port}",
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
        server = ChildServer(
            Endpoint(_HOST, redis_port), f"http://{_HOST}:{http_port}", process, log
        )
        try:
            _await_ready(server, http_port)
            yield server
        except ReplayError as error:
            raise server.failure(error) from error
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_TIMEOUT_S)


def _free_ports(*wanted: int) -> list[int]:
    with ExitStack() as held:
        ports = []
        for port in wanted:
            try:
                listener = socket.create_server((_HOST, port))
            except OSError:
                listener = socket.create_server((_HOST, 0))
            ports.append(held.enter_context(listener).getsockname()[1])
        return ports


def _await_ready(server: ChildServer, http_port: int) -> None:
    deadline_s = time.monotonic() + _START_TIMEOUT_S
    while server.process.poll() is None and time.monotonic() < deadline_s:
        connection = http.client.HTTPConnection(_HOST, http_port, timeout=1)
        with closing(connection), suppress(OSError, http.client.HTTPException):
            connection.request("GET", "/readyz")
            if connection.getresponse().status == http.client.OK:
                return
        time.sleep(0.05)
    raise server.failure("ebbcache serve did not start")
