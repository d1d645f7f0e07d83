"""A primary is demoted or dies, and the operator or Sentinels name its replica."""

import asyncio
import itertools
import signal
import threading
import time

import pytest
import redis

from ebb_policy.errors import UserError
from ebb_scaler.backend.keys import scan_keys
from tests.faults.sentinels import NAME, Watched
from tests.faults.test_identity import (
    NEW,
    OLD,
    SYNC_AT_ONCE,
    at,
    follow,
    promote,
    refusal,
    serve,  # noqa: F401
    until,
)
from tests.faults.workload import Workload
from tests.servers import key_on, wait_until

# ruff: noqa: F811


async def served_again(proxy, key):
    async with asyncio.timeout(30):
        while (value := await proxy.served(key)) is None:
            await asyncio.sleep(0.01)
    return value


@pytest.mark.parametrize("by", ["reload", "restart"])
async def test_a_demoted_primary_serves_nothing_until_its_successor_is_listed(
    serve, start_server, by
):
    a, b = start_server(*SYNC_AT_ONCE), start_server(*SYNC_AT_ONCE)
    follow(b, a)
    async with serve(a) as proxy:
        await proxy.write("old")
        promote(b, a)
        # The replica misses this, and then the old primary gives it up too.
        await proxy.write("lost")
        follow(a, b)
        await until(lambda: "is a replica" in proxy.status["last_failure"])
        assert not proxy.status["instances"][0]["up"] and not proxy.service.can_serve()
        with pytest.raises(redis.ResponseError, match="leads to a replica"):
            await proxy.client.get("k0")
        if by == "reload":
            await proxy.reload(b)
            assert await proxy.read() == OLD
            assert not proxy.status["last_failure"] and proxy.service.can_serve()
    async with serve(a if by == "restart" else b) as proxy:
        assert (await proxy.served("k0") is None) == (by == "restart")
    async with serve(b) as proxy:
        assert await proxy.read() == OLD
        await proxy.write("new")
        assert await proxy.read() == NEW


async def test_a_scan_that_spans_a_failover_misses_no_key(serve, start_server):
    """Each process orders its keys in its own way, so a cursor means nothing to a successor."""
    a, b = start_server(*SYNC_AT_ONCE), start_server(*SYNC_AT_ONCE)
    names = {b"k%d" % n for n in range(2000)}
    a.client().mset(dict.fromkeys(names, "value"))
    follow(b, a)
    async with serve(a) as proxy:
        cursor, found = await proxy.client.scan(count=1000)
        [shard] = proxy.service.fleet.shards.values()
        own_pages = scan_keys(shard, page_keys=1000)
        _, own_found = await anext(own_pages)
        promote(b, a)
        follow(a, b)
        await until(lambda: not proxy.status["instances"][0]["up"])
        await proxy.reload(b)
        assert await served_again(proxy, "k0")
        while cursor:
            cursor, page = await proxy.client.scan(cursor, count=1000)
            found += page
        own_found += [name async for _, page in own_pages for name in page]
        assert (len(names - set(found)), len(names - set(own_found))) == (0, 0)


async def test_a_demoted_primary_serves_again_once_it_is_promoted(serve, start_server):
    a, b = start_server(*SYNC_AT_ONCE), start_server(*SYNC_AT_ONCE)
    follow(b, a)
    async with serve(a) as proxy:
        await proxy.write("old")
        promote(b, a)
        follow(a, b)
        await until(lambda: not proxy.status["instances"][0]["up"])
        assert "List only primaries" in await refusal(serve(a, state="other"))
        promote(a, b)
        assert await served_again(proxy, "k0") == b"old"
        assert not proxy.status["last_failure"]


async def test_mistakes_with_sentinels_are_named(serve, start_server, tmp_path):
    with Watched(tmp_path, start_server, 1) as group:
        sentinel, login = group.sentinels[0], {"sentinel_password": group.sentinel_password}
        plain = f"redis://:{group.sentinel_password}@{at(sentinel)}"
        assert f"write redis+sentinel://{at(sentinel)}/NAME" in await refusal(serve(plain))
        assert "pool.sentinel_password" in await refusal(serve(group.url()))
        assert "No such master" in await refusal(serve(group.url() + "x", **login))
        assert "not a Sentinel" in await refusal(serve(group.url(start_server())))


async def test_a_reload_changes_the_sentinels_login(serve, start_server, tmp_path):
    with Watched(tmp_path, start_server, 1) as group:
        async with serve(group.url(), sentinel_password=group.sentinel_password) as proxy:
            control = group.sentinels[0].control
            control.execute_command("ACL SETUSER reader on >new +sentinel")
            control.execute_command("ACL SETUSER default resetpass >other")
            control.client_kill_filter(_type="normal", skipme=True)
            await until(lambda: "pool.sentinel_password" in proxy.status["last_failure"])
            with pytest.raises(UserError, match="WRONGPASS"):
                await proxy.reload(group.url(), sentinel_password="new")
            await proxy.reload(group.url(), sentinel_user="reader", sentinel_password="new")
            await until(lambda: not proxy.status["last_failure"])
            await proxy.write("new")


async def test_a_sentinel_that_missed_a_failover_is_not_believed(serve, start_server, tmp_path):
    with Watched(tmp_path, start_server, 1) as group:
        old, new, [current] = group.primary, group.replica, group.sentinels
        login = {"sentinel_password": group.sentinel_password}
        # It watches the same primary, and hears of nothing more.
        behind = group.add_sentinel(old)
        behind.process.send_signal(signal.SIGSTOP)
        direct = f"redis://:{group.password}@{at(old)}"
        async with serve(direct) as proxy:
            await proxy.write("old")
            await proxy.reload(group.url(current), **login)
            group.direct(old).wait(1, 30_000)
            # Only the old primary gets this, and the proxy sees that it has.
            group.direct(new).config_set("masterauth", "wrong")
            group.direct(old).client_kill_filter(_type="replica")
            await proxy.write("lost")
            await proxy.service.scaler_link.scaler.pool.verify(proxy.service.fleet.shards[0])
            current.control.execute_command("SENTINEL", "FAILOVER", NAME)
            await until(lambda: proxy.status["instances"][0]["address"] == at(new))
            assert await served_again(proxy, "k0") == b"old"
            await proxy.write("new")
            await until(lambda: proxy.status["losses"]["instance_lost"]["events"])

            # With no Sentinel left, the last primary serves on.
            await until(lambda: current.view["port"] == new.port)
            current.process.kill()
            await until(lambda: "no Sentinel names" in proxy.status["last_failure"])
            await proxy.reload(group.url(current), **login)
            assert await proxy.read() == NEW

        # The old primary would tell it of the failover, and so would the replica.
        for server in (old, new):
            group.direct(server).execute_command("ACL SETUSER default -publish -subscribe")
            group.direct(server).client_kill_filter(_type="pubsub")
        behind.stop()
        behind.start()
        assert group.direct(old).info()["role"] == "master" and behind.view["port"] == old.port
        before = group.direct(old).get("k0")
        assert "pool.trust_keys_on" in await refusal(serve(group.url(behind), **login))
        current.start()
        async with serve(group.url(behind, current), **login) as proxy:
            assert await proxy.read() == NEW
        assert group.direct(old).get("k0") == before == b"lost"


class Counter(threading.Thread):
    """Counts up on one key, and notes when each reply came."""

    def __init__(self, proxy, key):
        super().__init__(daemon=True)
        self.replies, self.stopping = [], threading.Event()
        self._wire, self._key = proxy.wire(), key
        # The workload flushes the first databases.
        self._wire.call("SELECT", 15)
        self.start()

    def run(self):
        while not self.stopping.wait(0.002):
            self.replies.append((self._wire.call("INCR", self._key), time.monotonic()))

    def errors_at_s(self):
        return [at_s for reply, at_s in self.replies if reply.startswith(b"-")]


def test_killing_the_primary_under_load_costs_errors_for_the_failover_alone(
    tmp_path, start_server, start_proxy
):
    with Watched(tmp_path, start_server, 3) as group:
        old, new = group.direct(group.primary), group.direct(group.replica)
        pool = {"provisioner": "static", "addresses": [group.url(), start_server().url]}
        proxy = start_proxy(pool=pool | {"sentinel_password": group.sentinel_password})
        # The first in the URL, which a client that takes the first answer would have to wait for.
        frozen, *sentinels = group.sentinels
        frozen.process.send_signal(signal.SIGSTOP)
        proxy.client().function_load("#!lua name=l\nredis.register_function('f', function() end)")
        failing, other = (Counter(proxy, key_on(shard, 2, "count")) for shard in (0, 1))
        with Workload([("127.0.0.1", proxy.port)], 1, errors=True) as workload:
            workload.advance(2000)
            assert not workload.errors
            # With no lag nothing excuses a wrong reply or a lost key.
            old.client_pause(60_000, all=False)
            offset = old.info()["master_repl_offset"]
            wait_until(lambda: new.info()["master_repl_offset"] >= offset)
            group.primary.process.kill()
            killed_s = time.monotonic()
            named = (
                each.control.sentinel_get_master_addr_by_name for each in itertools.cycle(sentinels)
            )
            wait_until(lambda: next(named)(NAME)[1] == group.replica.port, 60)
            named_s = time.monotonic()
            wait_until(lambda: failing.errors_at_s() and failing.replies[-1][0].startswith(b":"))
            workload.advance(2000)
            workload.check_every_kind()
        for counter in (failing, other):
            counter.stopping.set()
            counter.join()
        assert not workload.wrong, "\n".join(workload.wrong)
        errors_at_s = failing.errors_at_s()
        print(f"named after {named_s - killed_s:.2f} s, errors {errors_at_s[-1] - killed_s:.2f} s")
        assert errors_at_s[-1] < named_s + 3 and not other.errors_at_s()
        counts = [int(reply[1:]) for reply, _ in failing.replies if reply.startswith(b":")]
        assert counts == sorted(set(counts))
        status = proxy.status()
        assert status["instances"][0]["address"] == at(group.replica)
        assert not status["last_failure"] and not status["proxy"]["moved_keys"]
        shown = proxy.log + proxy.http("/status.json") + proxy.http("/metrics")
        assert group.password not in shown and group.sentinel_password not in shown
