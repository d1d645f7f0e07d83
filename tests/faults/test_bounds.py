"""Slow peers, large values, many clients, and what happens past each limit."""

import re
import resource
import threading
import time
from pathlib import Path

import pytest

from tests.servers import key_on, wait_until
from tests.wire import command

MB = 10**6


def memory_bytes(proxy, field):
    status = Path(f"/proc/{proxy.process.pid}/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", status)[1])


@pytest.mark.parametrize("small_reads", [0, 2000])
def test_a_client_that_never_reads_costs_bounded_memory(start_proxy, small_reads):
    proxy = start_proxy()
    other, idle = proxy.client(), proxy.wire()
    other.set("big", bytes(MB))
    idle.pipeline(*["GET small"] * small_reads)
    before = memory_bytes(proxy, "VmRSS")
    idle.socket.sendall(command("GET", "big") * 10_000)
    for number in range(200):
        assert other.incr("served") == number + 1
    assert memory_bytes(proxy, "VmHWM") - before < 100 * MB
    assert all(len(idle.read()) > MB for _ in range(200))
    assert memory_bytes(proxy, "VmHWM") - before < 100 * MB


def test_a_writer_faster_than_its_backend_costs_bounded_memory(
    start_server, start_relay, proxy_over
):
    slow = start_relay(start_server(), lambda data: time.sleep(len(data) / (100 * MB)))
    proxy = proxy_over(slow)
    other, writer = proxy.client(), proxy.wire()
    before = memory_bytes(proxy, "VmRSS")
    data = command("SET", "big", bytes(MB // 10)) * 2000
    sending = threading.Thread(target=writer.socket.sendall, args=(data,))
    sending.start()
    served = 0
    while sending.is_alive():
        served = other.incr("served")
    assert [writer.read() for _ in range(2000)] == [b"+OK\r\n"] * 2000
    assert served > 5
    assert memory_bytes(proxy, "VmHWM") - before < 100 * MB


@pytest.mark.parametrize("read", ["GET", "HGETALL"])
def test_misses_on_long_keys_cost_bounded_memory(start_proxy, read):
    proxy = start_proxy()
    wire = proxy.wire()
    before = memory_bytes(proxy, "VmRSS")
    for start in range(0, 40_000, 100):  # 300 MB of names, of ever new lengths
        names = [str(n).ljust(7000 + n // 40, "x") for n in range(start, start + 100)]
        wire.pipeline(*[f"{read} {name}" for name in names])
    assert proxy.status()["misses"] == 40_000 or read != "GET"
    assert memory_bytes(proxy, "VmHWM") - before < 80 * MB


def test_5000_connections(proxy):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limits[1] < 6000:
        pytest.skip("this needs 6,000 file descriptors")
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1], limits[1]))
    wires = [proxy.wire() for _ in range(5000)]
    for number, wire in enumerate(wires):
        wire.send("INCRBY", f"k{number}", number)
    assert [wire.read() for wire in wires] == [b":%d\r\n" % number for number in range(5000)]


def test_a_64_mb_value_is_stored_moved_and_read(start_proxy):
    proxy = start_proxy()
    key, value = key_on(1, 2), bytes(range(256)) * 2**18
    assert proxy.client().set(key, value)
    proxy.scale(2)
    assert proxy.instance(1).strlen(key) == len(value)
    intact = proxy.client().get(key) == value
    assert intact


def test_each_limit_is_refused_at_once_with_its_cause(start_proxy):
    proxy = start_proxy(
        limits__max_clients=6,
        limits__max_value_size=2**18,
        limits__max_arguments=100,
        limits__max_client_input=2**20,
    )
    bystander, large, many, queued, flooding, nested = (proxy.wire() for _ in range(6))
    assert nested.call("PING") == b"+PONG\r\n"
    assert proxy.wire().read() == b"-ERR max number of clients reached\r\n"

    # Only headers are sent: the refusal must not wait for the rest.
    large.socket.sendall(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n" % (2**18 + 1))
    many.socket.sendall(b"*101\r\n")
    nested.socket.sendall(b"*1\r\n*1\r\n")
    flooding.socket.sendall(command("MSET", *[bytes(2**18)] * 10)[: 2**20 + 2**16])
    for wire, cause in [
        (large, b"bulk length (the limit is 262144)"),
        (many, b"multibulk length (the limit is 100)"),
        (nested, b"expected '$'"),
        (flooding, b"limits.max_client_input"),
    ]:
        assert cause in wire.read()
        assert wire.read() == b""

    *_, refusal, end = queued.pipeline("MULTI", *[f"SET k {'v' * 2**18}"] * 4, "EXEC")
    assert b"limits.max_client_input" in refusal
    assert end.startswith(b"-EXECABORT")
    assert bystander.call("DBSIZE") == b":0\r\n"


def test_a_subscriber_that_never_reads_is_closed(proxy):
    assert proxy.wire().call("SUBSCRIBE", "news").endswith(b":1\r\n")
    publisher = proxy.client()
    wait_until(lambda: not publisher.publish("news", bytes(MB)))
    assert "Closing a subscriber" in proxy.log
