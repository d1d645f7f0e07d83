"""An instance that is alive but cannot serve just now is never taken for dead."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ebb_scaler.provisioners.local import find_server
from tests.cluster.rig import Cluster
from tests.faults.pools import signals_to
from tests.faults.test_outages import OK, SPIN, once_served
from tests.servers import key_on, wait_until

HASTY = {"limits__backend_timeout": 1, "pool__replace_after": 0.5}
# Long enough for a time-out and then a replacement, with the health check's half seconds.
OUTLASTS_S = 3
FOR_EVER = "while true do end"


@pytest.fixture(params=["local", "cluster"])
def served(request, start_proxy, proxy_over, tmp_path):
    """A proxy, and a client that goes straight to its one instance."""
    if request.param == "local":
        proxy = start_proxy(**HASTY)
        yield proxy, proxy.instance(0)
        return
    cluster = Cluster(tmp_path, primaries=1)
    try:
        proxy = proxy_over(*cluster.nodes, **HASTY)
        yield proxy, cluster.nodes[0].client()
        proxy.stop()
    finally:
        cluster.stop()


def is_busy(direct):
    return "BUSY" in str(direct.pipeline(False).ping().execute(raise_on_error=False)[0])


def after_hanging_up(direct, *command):
    """In one write, so that the proxy meets the command's effect when it connects again."""
    pipeline = direct.pipeline(False).client_kill_filter(_type="normal", skipme=True)
    return pipeline.execute_command(*command)


def assert_nothing_lost(proxy):
    assert "Replacing" not in proxy.log
    assert once_served(proxy.wire(), "LRANGE", "jobs", 0, -1) == b"*1\r\n$3\r\njob\r\n"


def test_a_long_script_gets_its_reply_while_others_get_busy(served):
    proxy, direct = served
    direct.config_set("busy-reply-threshold", 50)
    slow, reader, writer, waiter, late = (proxy.wire() for _ in range(5))
    newcomer = proxy.wire(3)
    slow.call("RPUSH", "jobs", "job")
    waiter.send("BLPOP", "wake", 0)
    wait_until(lambda: any(each["cmd"] == "blpop" for each in direct.client_list()))
    slow.send("EVAL", SPIN, 0, OUTLASTS_S)
    wait_until(lambda: is_busy(direct))
    # Unless the proxy has noticed already, these two wait behind the script, on its connection.
    reader.send("GET", "n")
    writer.send("INCR", "n")
    assert reader.read().startswith(b"-BUSY ")
    for wire in (late, newcomer):
        assert wire.call("INCR", "n").startswith(b"-BUSY ")
    assert slow.read() == b"$4\r\nspun\r\n"
    wrote = writer.read()
    # Whichever it was told is what happened.
    assert wrote == b":1\r\n" or wrote.startswith(b"-BUSY ")
    assert newcomer.call("INCR", "n") == (b":2\r\n" if wrote == b":1\r\n" else b":1\r\n")
    assert late.call("RPUSH", "wake", "up") == b":1\r\n"
    assert b"up" in waiter.read()
    assert_nothing_lost(proxy)


def test_script_kill_frees_a_busy_instance(served):
    proxy, direct = served
    direct.config_set("busy-reply-threshold", 50)
    slow, other = proxy.wire(), proxy.wire()
    slow.call("RPUSH", "jobs", "job")
    slow.send("EVAL", FOR_EVER, 0)
    wait_until(lambda: other.call("GET", "a").startswith(b"-BUSY "))
    assert other.call("SCRIPT", "KILL") == OK
    assert b"killed" in slow.read()
    assert slow.call("GET", "a") == b"$-1\r\n"

    # As after a time-out: the proxy has no connection left, and can open none.
    with ThreadPoolExecutor() as threads:
        ended = threads.submit(after_hanging_up(direct, "EVAL", FOR_EVER, 0).execute, False)
        try:
            wait_until(lambda: other.call("GET", "a").startswith(b"-BUSY "))
        finally:
            wait_until(lambda: other.call("SCRIPT", "KILL") == OK)
        assert "killed" in str(ended.result()[1])
    assert_nothing_lost(proxy)


def kill_a_script_ahead_of(proxy, *commands):
    """Returns the client of the commands, which have waited behind an endless script."""
    slow, waiter, other, direct = proxy.wire(), proxy.wire(), proxy.wire(), proxy.instance(0)
    direct.config_set("busy-reply-threshold", 500)
    slow.call("RPUSH", "jobs", "job")
    slow.send("EVAL", FOR_EVER, 0)
    # The proxy asks only after a tenth of its timeout or more, so these still get through.
    wait_until(lambda: is_busy(direct))
    for command in commands:
        waiter.send(*command)
    wait_until(lambda: other.call("GET", "a").startswith(b"-BUSY "))
    assert other.call("SCRIPT", "KILL") == OK
    assert b"killed" in slow.read()
    return waiter


def test_nobody_is_told_busy_once_the_script_has_ended(start_proxy):
    proxy = start_proxy(limits__backend_timeout=15)
    # RESP3 takes another connection to the server, and so could overtake the write that waited.
    later = [proxy.wire(2), proxy.wire(3), proxy.wire(3)]
    assert later[1].call("GET", "n") == b"_\r\n"
    # A script that is new to the proxy would keep its client's later commands back.
    later[0].call("EVAL", SPIN, 0, 0)
    # More than the server takes in at one read.
    slow_steps = [("EVAL", SPIN, 0, 0.005, "x" * 4000)] * 20
    writer = kill_a_script_ahead_of(proxy, *slow_steps, ("SET", "n", 1))
    for command in (["MULTI"], ["INCR", "n"], ["EXEC"]):
        later[2].send(*command)
    for wire in later[:2]:
        wire.send("INCR", "n")
    assert [later[2].read(), later[2].read()] == [OK, b"+QUEUED\r\n"]
    replies = {wire.read().removeprefix(b"*1\r\n") for wire in later}
    assert replies == {b":2\r\n", b":3\r\n", b":4\r\n"}
    assert [writer.read() for _ in range(21)] == [b"$4\r\nspun\r\n"] * 20 + [OK]
    assert_nothing_lost(proxy)


def test_busy_is_told_again_if_another_script_follows(start_proxy):
    proxy = start_proxy(limits__backend_timeout=15)
    reader, writer = proxy.wire(2), proxy.wire(3)
    second = kill_a_script_ahead_of(proxy, ("EVAL", FOR_EVER, 0))
    writer.send("INCR", "n")
    assert reader.call("GET", "n").startswith(b"-BUSY ")
    assert writer.read().startswith(b"-BUSY ")
    assert reader.call("SCRIPT", "KILL") == OK
    assert b"killed" in second.read()
    assert second.call("INCR", "n") == b":1\r\n"
    assert_nothing_lost(proxy)


def test_a_local_instance_that_computes_in_silence_is_kept_until_it_stops(start_proxy):
    proxy = start_proxy(**HASTY)
    wire, direct = proxy.wire(), proxy.instance(0)
    # It then never says BUSY, as with any slow command that is not a script.
    direct.config_set("busy-reply-threshold", 10**6)
    wire.call("RPUSH", "jobs", "job")
    assert b"did not answer in time" in wire.call("EVAL", SPIN, 0, OUTLASTS_S)
    assert_nothing_lost(proxy)
    with signals_to(direct) as send:
        assert b"did not answer in time" in wire.call("EVAL", FOR_EVER, 0)
        send(signal.SIGSTOP)
        wait_until(lambda: proxy.status()["replacements"])


def test_an_instance_that_stops_while_busy_is_replaced(start_proxy):
    proxy = start_proxy(**HASTY)
    slow, direct = proxy.wire(), proxy.instance(0)
    direct.config_set("busy-reply-threshold", 50)
    with signals_to(direct) as send:
        slow.send("EVAL", FOR_EVER, 0)
        wait_until(lambda: "is busy with a script" in proxy.log)
        send(signal.SIGSTOP)
        assert b"did not answer in time" in slow.read()
        assert once_served(slow, "SET", "a", 1) == OK
    assert proxy.status()["replacements"] == 1


@pytest.fixture
def debuggable(start_proxy, tmp_path):
    """A local pool whose instance takes DEBUG."""
    program = tmp_path / "server"
    options = f"--enable-debug-command yes --dir '{tmp_path}'"
    program.write_text(f"#!/bin/sh\nexec '{find_server(None)}' \"$@\" {options}\n")
    program.chmod(0o700)
    return start_proxy(**HASTY, pool__server_binary=str(program))


def test_a_loading_instance_is_kept(debuggable):
    wire, direct = debuggable.wire(), debuggable.instance(0)
    wire.call("RPUSH", "jobs", "job")
    direct.mset({f"key{number}": bytes(range(256)) * 5 for number in range(250)})
    direct.config_set("key-load-delay", int(OUTLASTS_S * 10**6 / 250))
    direct.config_set("loading-process-events-interval-bytes", 1024)
    direct.config_set("rdbcompression", "no")
    with ThreadPoolExecutor() as threads:
        loaded = threads.submit(after_hanging_up(direct, "DEBUG", "RELOAD").execute)
        wait_until(lambda: wire.call("GET", "a").startswith(b"-LOADING "))
        loaded.result()
    assert_nothing_lost(debuggable)


def test_an_instance_with_too_many_clients_is_kept(start_proxy):
    proxy = start_proxy(**HASTY)
    wire, direct = proxy.wire(), proxy.instance(0)
    wire.call("RPUSH", "jobs", "job")
    direct.config_set("maxclients", 1)
    direct.client_kill_filter(_type="normal", skipme=True)
    wait_until(lambda: b"max number of clients" in wire.call("GET", "a"))
    until_s = time.monotonic() + OUTLASTS_S
    wait_until(lambda: time.monotonic() > until_s or "Replacing" in proxy.log)
    direct.config_set("maxclients", 100)
    assert_nothing_lost(proxy)


def test_clients_take_turns_on_few_connections(served):
    proxy, direct = served
    direct.config_set("maxclients", 20)
    clients = [proxy.wire() for _ in range(30)]
    for wire in clients:
        assert wire.pipeline("WATCH a", "UNWATCH") == [OK, OK]
        assert wire.pipeline("RPUSH q x", "BLPOP q 0")[1] == b"*2\r\n$1\r\nq\r\n$1\r\nx\r\n"
        assert wire.pipeline("WATCH a", "MULTI", "SET a 1", "EXEC")[-1] == b"*1\r\n" + OK
    assert direct.info("stats")["rejected_connections"] == 0

    # Those for whom there is no connection are told why, and nobody else is troubled.
    replies = [wire.call("WATCH", "a") for wire in clients]
    assert 10 < replies.count(OK) < 20
    assert all(reply == OK or b"max number of clients" in reply for reply in replies), replies
    assert clients[-1].call("GET", "a") == b"$1\r\n1\r\n"
    assert clients[0].pipeline("MULTI", "SET a 2", "EXEC")[-1] == b"*1\r\n" + OK
    assert "is unavailable" not in proxy.log
    for wire in clients:
        wire.call("UNWATCH")
    wait_until(lambda: direct.info("clients")["connected_clients"] < 8)


def test_a_connection_passes_on_no_watch_and_no_wake_up(proxy):
    first, second, direct = proxy.wire(), proxy.wire(), proxy.instance(0)
    key = key_on(0, 3)
    assert first.pipeline(f"WATCH {key}", "UNWATCH", f"SET {key} 1") == [OK] * 3
    replies = second.pipeline(f"WATCH {{{key}}}2", "MULTI", f"DEL {key}", "EXEC")
    assert replies[-1] == b"*1\r\n:1\r\n"

    def blocked_ids():
        return {each["id"] for each in direct.client_list() if "b" in each["flags"]}

    first_id = int(first.call("CLIENT", "ID")[1:])
    first.send("BLPOP", key, 0)
    interrupted = wait_until(blocked_ids)
    assert second.call("CLIENT", "UNBLOCK", first_id) == b":1\r\n"
    assert first.read() == b"*-1\r\n"
    second.send("BLPOP", key, 0)
    assert wait_until(blocked_ids) != interrupted
