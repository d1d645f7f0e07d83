"""Pipelined `get`s in memcached's text protocol, which redis-benchmark cannot send."""

import os
import random
import selectors
import socket
import time
from collections.abc import Sequence
from contextlib import ExitStack
from statistics import quantiles

from benchmarks.proxy_rig import HOST
from ebb_policy.errors import UserError

_PIPELINES = 4096


def fill(port: int, keys: Sequence[str], value: bytes) -> None:
    with socket.create_connection((HOST, port), 30) as link, link.makefile("rb") as replies:
        for start in range(0, len(keys), 50):
            batch = [key.encode() for key in keys[start : start + 50]]
            link.sendall(
                b"".join(b"set %b 0 0 %d\r\n%b\r\n" % (k, len(value), value) for k in batch)
            )
            for _ in batch:
                if (reply := replies.readline()) != b"STORED\r\n":
                    raise UserError(f"set on port {port} was answered with {reply!r}")


def read(
    port: int, keys: Sequence[str], connections: int, depth: int, requests: int, core: int
) -> tuple[dict[str, float], int]:
    """Each connection keeps one pipeline under way. Returns the figures and the hits."""
    pipelines = [
        "".join(f"get {key}\r\n" for key in random.choices(keys, k=depth)).encode()
        for _ in range(_PIPELINES)
    ]
    unsent, hits, waits_s = requests // depth, 0, []
    with ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
        os.sched_setaffinity(0, {core})
        selector = stack.enter_context(selectors.DefaultSelector())
        under_way: dict[socket.socket, tuple[float, bytearray]] = {}

        def send(link: socket.socket) -> None:
            nonlocal unsent
            if unsent:
                unsent -= 1
                under_way[link] = time.monotonic(), bytearray()
                link.sendall(pipelines[unsent % _PIPELINES])

        links = [
            stack.enter_context(socket.create_connection((HOST, port))) for _ in range(connections)
        ]
        began_s = time.monotonic()
        for link in links:
            selector.register(link, selectors.EVENT_READ, link)
            send(link)
        while under_way:
            if not (ready := selector.select(30)):
                raise UserError(f"Port {port} stopped answering.")
            for link in [event.data for event, _ in ready]:
                sent_s, received = under_way[link]
                received += (data := link.recv(65_536))
                if not data or b"ERROR" in data:
                    raise UserError(f"get on port {port} was answered with {data[:100]!r}")
                if received.count(b"END\r\n") == depth:
                    hits += received.count(b"VALUE ")
                    waits_s.append(time.monotonic() - sent_s)
                    del under_way[link]
                    send(link)
        took_s = time.monotonic() - began_s
    cuts_s = quantiles(waits_s, n=100)
    figures = {"p50 ms": 1000 * cuts_s[49], "p99 ms": 1000 * cuts_s[98]}
    return figures | {"requests/s": requests / took_s}, hits
