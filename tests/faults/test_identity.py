"""Which server is which, whose it is, and what may be done to its keys."""

import asyncio
import contextlib
import shutil
import signal
import socket
import threading

import pytest
import redis.asyncio

from ebb_policy.errors import UserError
from ebb_scaler.pool.standalone.identity.claims import Claim
from ebbcache.config.settings import Settings
from ebbcache.runtime.service import Service
from tests.servers import key_on, wait_until

KEYS = [f"k{number}" for number in range(300)]
OLD, NEW = [b"old"] * len(KEYS), [b"new"] * len(KEYS)
SYNC_AT_ONCE = ("--repl-diskless-sync-delay", 0, "--repl-diskless-load", "swapdb")


def at(server):
    return f"127.0.0.1:{server.port}"


def contents(*servers):
    clients = [server.client(db=db) for server in servers for db in (0, 3)]
    return [{key: client.dump(key) for key in client.scan_iter()} for client in clients]


def fill(server, value="old"):
    server.client().mset(dict.fromkeys(KEYS, value))
    server.client(db=3).rpush("jobs", "one")


def follow(replica, primary):
    replica.client().replicaof("127.0.0.1", primary.port)
    info = replica.client().info
    wait_until(lambda: info()["master_link_status"] == "up")


def promote(replica, primary):
    offset, client = primary.client().info()["master_repl_offset"], replica.client()
    wait_until(lambda: client.info()["master_repl_offset"] >= offset)
    client.replicaof("no", "one")


async def until(condition):
    async with asyncio.timeout(30):
        while not (result := condition()):
            await asyncio.sleep(0.01)
    return result


class Running:
    """ebbcache in this process, which starts much sooner than one of its own."""

    def __init__(self, folder, mode):
        self._folder, self._mode = folder, mode

    def settings(self, servers, **pool):
        urls = [getattr(each, "url", each) for each in servers]
        return Settings(
            listen={"redis": "127.0.0.1:0", "memcached": None, "http": None},
            state_dir=self._folder,
            scaler={"mode": self._mode},
            pool={"provisioner": "static", "addresses": urls, "replace_after": 0} | pool,
        )

    async def reload(self, *servers, **pool):
        await self.service.reload(self.settings(servers, **pool))
        await until(lambda: not self.status["resizing"])

    @property
    def status(self):
        return self.service.own_status()

    def stop_renewing(self):
        """To another proxy, this one then looks frozen."""
        for renewing, _ in self.service.scaler_link.scaler.pool._guard._claims.values():
            renewing.cancel()

    async def write(self, value):
        await self.client.mset(dict.fromkeys(KEYS, value))

    async def read(self):
        return await self.client.mget(KEYS)

    async def served(self, key):
        """Its value, or None if the reply is an error."""
        with contextlib.suppress(redis.RedisError):
            return await self.client.get(key)


@pytest.fixture
def serve(tmp_path, start_server):
    @contextlib.asynccontextmanager
    async def start(*servers, mode="auto", state="state", **pool):
        running = Running(tmp_path / state, mode)
        async with Service(running.settings(servers, **pool)) as running.service:
            url = f"redis://{running.service.addresses['redis']}"
            async with redis.asyncio.from_url(url) as running.client:
                await until(lambda: not running.status["resizing"])
                yield running
                assert not running.status["proxy"]["faults"]

    return start


async def refusal(starting):
    with pytest.raises(UserError) as caught:
        async with starting:
            pass
    return str(caught.value)


@pytest.fixture
def names(monkeypatch):
    """Host names, each with the server on this machine that it leads to."""
    table, resolve = {}, socket.getaddrinfo

    def look_up(host, port, *options):
        return resolve("127.0.0.1", table[host].port if host in table else port, *options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    return table


@pytest.mark.parametrize("mode", ["observe", "auto"])
async def test_a_server_that_is_listed_again_is_not_emptied(serve, start_server, mode, caplog):
    a, b = start_server(), start_server()
    fill(a)
    before = contents(a)
    async with serve(a, mode=mode) as proxy:
        assert await proxy.read() == OLD
    async with serve(b, mode=mode) as proxy:
        assert f"Giving up the keys on {at(a)}" in caplog.text
        assert proxy.status["losses"]["instance_lost"]["events"] == 1
        await proxy.write("new")
    assert f"add {at(a)} to pool.trust_keys_on" in await refusal(serve(a, mode=mode))
    if mode == "observe":
        assert "does not act" in await refusal(serve(a, mode=mode, discard_keys_on=[at(a)]))
    async with serve(a, mode=mode, trust_keys_on=[at(a)]) as proxy:
        assert await proxy.read() == OLD
    assert contents(a) == before
    if mode == "auto":
        async with serve(b, discard_keys_on=[at(b)]) as proxy:
            assert not any(await proxy.read())
            assert proxy.status["losses"]["discarded"]["keys"] == len(KEYS)


@pytest.mark.parametrize("mode", ["observe", "auto"])
@pytest.mark.parametrize("by", ["restart", "reload"])
async def test_a_failover_and_back_keeps_everything(serve, start_server, mode, by):
    a, b, other = (start_server(*SYNC_AT_ONCE) for _ in range(3))
    async with contextlib.AsyncExitStack() as stack:
        proxy = await stack.enter_async_context(serve(a, other, mode=mode))
        for primary, replica, value in ((a, b, b"1"), (b, a, b"2")):
            follow(replica, primary)
            await proxy.write(value)
            if by == "restart":
                await stack.aclose()
            promote(replica, primary)
            if by == "restart":
                proxy = await stack.enter_async_context(serve(replica, other, mode=mode))
            else:
                await proxy.reload(replica, other)
            assert await proxy.read() == [value] * len(KEYS)
            await proxy.write("new")
            assert replica.client().get(key_on(0, 2)) == b"new"
            assert not any(each["events"] for each in proxy.status["losses"].values())
        assert not proxy.status["proxy"]["moved_keys"]


async def test_a_replica_that_missed_writes_is_not_taken_for_its_primary(serve, start_server):
    a, b = start_server(*SYNC_AT_ONCE), start_server(*SYNC_AT_ONCE)
    follow(b, a)
    async with serve(a) as proxy:
        await proxy.write("old")
        promote(b, a)
        await proxy.write("new")
    assert "pool.trust_keys_on" in await refusal(serve(b))
    async with serve(b, trust_keys_on=[at(b)]) as proxy:
        assert await proxy.read() == OLD


async def test_respelled_and_swapped_addresses_move_nothing(serve, start_server, names):
    a, b = start_server(), start_server()
    one, two = "redis://one.test", "redis://two.test"
    names |= {"one.test": a, "two.test": b}
    async with serve(a, b) as proxy:
        await proxy.write("new")
        before = contents(a, b)
        await proxy.reload(two, one)
        assert await proxy.read() == NEW
        with pytest.raises(UserError, match="are one server"):
            await proxy.reload(one, two, a)
    names |= {"one.test": b, "two.test": a}
    async with serve(one, two, mode="observe") as proxy:
        assert await proxy.read() == NEW
    assert contents(a, b) == before
    assert "are one server" in await refusal(serve(one, b))


async def test_an_address_that_comes_to_lead_to_another_member_serves_nothing(
    serve, start_server, names
):
    a, b = start_server(), start_server()
    names["one.test"], key = a, key_on(0, 2)
    async with serve("redis://one.test", b) as proxy:
        await proxy.client.set(key, "new")
        b.client().set(key, "stray")
        names["one.test"] = b
        a.client().client_kill_filter(_type="normal")
        while "the same server as" not in proxy.status["last_failure"]:
            assert await proxy.served(key) is None
        names["one.test"] = a
        while await proxy.served(key) != b"new":
            await asyncio.sleep(0.01)
        # The next health check withdraws the complaint.
        await until(lambda: not proxy.status["last_failure"])


async def test_a_name_is_followed_through_a_failover_and_back(serve, start_server, names):
    a, b = start_server(*SYNC_AT_ONCE), start_server(*SYNC_AT_ONCE)
    names["one.test"] = a
    async with serve("redis://one.test") as proxy:
        known_servers = proxy.service.scaler_link.scaler.pool._file.known_servers
        for primary, replica, value in ((a, b, b"1"), (b, a, b"2")):
            follow(replica, primary)
            await proxy.write(value)
            promote(replica, primary)
            names["one.test"], run_id = replica, replica.client().info()["run_id"]
            primary.client().client_kill_filter(_type="normal")
            await until(lambda run_id=run_id: known_servers.members[0].identity.run_id == run_id)
            while await proxy.served("k0") != value:
                await asyncio.sleep(0.01)


async def test_observe_mode_moves_no_key(serve, start_server):
    a, b = start_server(), start_server()
    fill(a)
    before = contents(a, b)
    async with serve(a, mode="observe") as proxy:
        for servers in ((a, b), (b,)):
            with pytest.raises(UserError, match="observe mode moves no keys"):
                await proxy.reload(*servers)
    for state in ("state", "lost"):
        async with serve(b, a, mode="observe", state=state) as proxy:
            await proxy.reload(a, b)
            assert await proxy.read() == OLD
    assert contents(a, b) == before


async def test_observe_mode_does_not_finish_a_move(serve, start_server, start_relay):
    a, b, arrive = start_server(), start_server(), threading.Event()
    moving = threading.Event()
    relay = start_relay(a, lambda data: b"DUMP" in data and (moving.set(), arrive.wait()))
    fill(a)
    async with serve(relay) as proxy:
        await proxy.service.reload(proxy.settings([relay, b]))
        await until(moving.is_set)
    arrive.set()
    assert "scaler.mode: route" in await refusal(serve(a, b, mode="observe"))
    async with serve(a, b, mode="route") as proxy:
        assert await proxy.read() == OLD


async def test_a_restart_does_not_abandon_a_server_that_was_being_emptied(
    serve, start_server, start_relay
):
    a, b, arrive = start_server(), start_server(), threading.Event()
    moving = threading.Event()
    relay = start_relay(a, lambda data: b"DUMP" in data and (moving.set(), arrive.wait()))
    fill(a)
    async with serve(relay) as proxy:
        await proxy.service.reload(proxy.settings([b]))
        await until(moving.is_set)
    arrive.set()
    assert "still being emptied" in await refusal(serve(b))
    async with serve(a, b) as proxy:
        await proxy.reload(b)
        assert await proxy.read() == OLD


async def test_a_lost_state_is_rebuilt_from_the_keys(serve, start_server, tmp_path):
    a, b, c = start_server(), start_server(), start_server()
    fill(a)
    async with serve(b, a) as proxy:
        assert await proxy.read() == OLD
        assert [each["slots"] for each in proxy.status["instances"]] == [8192, 8192]
        await proxy.reload(a, b, c)
    shutil.rmtree(tmp_path / "state")
    async with serve(a, b, c) as proxy:
        assert await proxy.read() == OLD
        assert len(await proxy.client.keys()) == len(KEYS)


async def test_a_saved_map_yields_to_keys_that_have_moved_since(serve, start_server):
    a, b = start_server(), start_server()
    async with serve(a, b):
        pass
    async with serve(b, a, state="another") as proxy:
        await proxy.write("new")
    async with serve(a, b) as proxy:
        assert await proxy.read() == NEW


@pytest.mark.parametrize("word", ["trust_keys_on", "discard_keys_on"])
async def test_slots_on_two_servers_take_the_operators_word(serve, start_server, word):
    a, b = start_server(), start_server()
    fill(a, "old")
    fill(b, "new")
    before = contents(a, b)
    assert word in await refusal(serve(a, b))
    assert contents(a, b) == before
    async with serve(a, b, **{word: [at(b if word == "trust_keys_on" else a)]}) as proxy:
        assert await proxy.read() == NEW
    assert (contents(a) == before[:2]) == (word == "trust_keys_on")


async def test_a_trusted_joiner_brings_its_keys_but_overwrites_none(serve, start_server):
    a, b = start_server(), start_server()
    fill(b)
    async with serve(a) as proxy:
        await proxy.client.set("k0", "new")
        await proxy.reload(a, b)
        assert "pool.trust_keys_on" in proxy.status["last_failure"]
        await proxy.reload(a, b, trust_keys_on=[at(b)])
        assert await proxy.read() == [b"new", *OLD[1:]]
        assert not proxy.status["last_failure"]


async def test_a_stray_key_on_a_member_is_neither_served_nor_deleted(serve, start_server):
    a, b, key = start_server(), start_server(), key_on(1, 2)
    async with serve(a, b) as proxy:
        a.client().set(key, "stray")
        await proxy.reload(a)
        assert "already holds 1 keys" in proxy.status["last_failure"]
        assert await proxy.client.get(key) is None
    assert "already holds 1 keys" in await refusal(serve(a))
    assert a.client().get(key) == b"stray"


async def test_a_reload_with_a_wrong_password_is_refused(serve, start_server):
    server = start_server()
    server.client().config_set("requirepass", "right")
    async with serve(f"redis://:right@127.0.0.1:{server.port}") as proxy:
        with pytest.raises(UserError, match=r"not as now listed.*WRONGPASS"):
            await proxy.reload(f"redis://:wrong@127.0.0.1:{server.port}")
        # This takes a new connection.
        assert await proxy.client.blpop("jobs", 0.01) is None


async def test_an_address_is_billed_once_it_answers(serve, start_server):
    a, b = start_server(), start_server()
    b.stop()
    async with serve(a) as proxy:
        await proxy.service.reload(proxy.settings([a, b]))
        await until(lambda: "cannot join" in proxy.status["last_failure"])
        assert proxy.status["running_instances"] == 1
        b.start()
        await until(lambda: not proxy.status["resizing"])
        assert proxy.status["running_instances"] == 2


async def test_a_removal_that_would_not_fit_is_refused(serve, start_server):
    a, b = (start_server("--maxmemory", "8mb") for _ in range(2))
    async with serve(a, b) as proxy:
        for key in KEYS:
            await proxy.client.rpush(key, bytes(26_000))
        with pytest.raises(UserError, match="would not fit"):
            await proxy.reload(a)
        assert (len(proxy.status["instances"]), proxy.status["resizes"]) == (2, 0)


async def test_a_server_that_is_down_stops_only_a_start_that_needs_it(serve, start_server):
    a, b = start_server(), start_server()
    b.stop()
    async with serve(a, b) as proxy:
        await proxy.client.set(key_on(0, 2), "new")
        b.start()
        b.client().set(key_on(1, 2), "new")
        while await proxy.served(key_on(1, 2)) != b"new":
            await asyncio.sleep(0.01)
    b.stop()
    async with serve(a, b) as proxy:
        assert await proxy.served(key_on(0, 2)) == b"new"
    assert "may be the same" in await refusal(serve(a, f"redis://localhost:{b.port}"))
    assert "does not answer" in await refusal(serve(b, a, state="lost"))


async def test_a_server_older_than_6_2_is_refused(serve):
    async def answer(reader, writer):
        info = b"redis_version:6.0.20\r\nrun_id:abc\r\n"
        while line := await reader.readline():
            if line == b"INFO\r\n":
                writer.write(b"$%d\r\n%b\r\n" % (len(info), info))
            elif line in (b"PING\r\n", b"CLIENT\r\n"):
                writer.write(b":1\r\n")
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as old:
        url = f"redis://127.0.0.1:{old.sockets[0].getsockname()[1]}"
        assert "needs 6.2 or later" in await refusal(serve(url))


async def test_a_pool_has_one_proxy_whatever_its_state(serve, start_server):
    a, b, c = start_server(), start_server(), start_server()
    async with serve(a, b) as first, serve(c, state="other") as other:
        await first.write("new")
        reason, _ = await asyncio.gather(refusal(serve(b, a, state="second")), other.reload(c, a))
        assert "another ebbcache" in reason
        assert "another ebbcache" in other.status["last_failure"]
        assert await first.read() == NEW


async def test_of_proxies_that_start_at_once_one_serves(serve, start_server):
    a, b = start_server(), start_server()
    async with contextlib.AsyncExitStack() as stack:
        starts = [serve(a, b, state="1"), serve(b, a, state="2"), serve(a, b, state="3")]
        outcomes = await asyncio.gather(
            *map(stack.enter_async_context, starts), return_exceptions=True
        )
        assert sorted(type(each).__name__ for each in outcomes) == ["Claimed", "Claimed", "Running"]


def test_a_proxy_that_was_frozen_gives_way(start_server, proxy_over):
    a, b = start_server(), start_server()
    first = proxy_over(a, b)
    wire, key = first.wire(), key_on(0, 2)
    assert wire.call("GET", key) == b"$-1\r\n"
    first.process.send_signal(signal.SIGSTOP)
    try:
        proxy_over(b, a).client().set(key, "new")
        wire.send("SET", key, "late")
    finally:
        first.process.send_signal(signal.SIGCONT)
    # It may learn first that its connection was closed, and only then why.
    assert wire.read().startswith(b"-ERR ebbcache")
    assert b"another ebbcache" in wire.call("SET", key, "later")
    assert "has been replaced" in first.status()["last_failure"]
    assert not a.client().dbsize()


@pytest.mark.parametrize("db", [0, 3], ids=["on an old link", "on a new link"])
async def test_a_replaced_proxy_writes_nothing_even_before_it_renews(serve, start_server, db):
    a = start_server()
    async with serve(a) as first:
        await first.write("old")
        first.stop_renewing()
        url = f"redis://{first.service.addresses['redis']}/{db}"
        async with serve(a, state="second"), redis.asyncio.from_url(url) as client:
            before = contents(a)
            with pytest.raises(redis.ResponseError, match="ebbcache"):
                await client.set("k0", "late")
            assert contents(a) == before


async def test_a_proxy_that_wakes_as_its_successor_starts_does_not_win_back(
    serve, start_server, monkeypatch
):
    a, hold = start_server(), Claim.hold

    def owners():
        return sum(each["name"].startswith("ebbcache-owner") for each in a.client().client_list())

    async def hold_until_the_first_is_back(claim):
        is_takeover = claim._claimant is not first_claimant and not claim._was_held
        await hold(claim)
        if is_takeover:
            await until(lambda: owners() == 2)

    async with serve(a) as first:
        await first.write("old")
        first.stop_renewing()
        first_claimant = first.service.scaler_link.scaler.pool._guard._claimant
        monkeypatch.setattr(Claim, "hold", hold_until_the_first_is_back)
        async with serve(a, state="second") as second:
            await second.write("new")
            while "has been replaced" not in first.status["last_failure"]:
                assert await first.served("k0") is None
                await asyncio.sleep(0.01)
            assert await second.read() == NEW


async def test_a_replaced_proxy_does_not_start_again_on_its_old_map(serve, start_server, tmp_path):
    a, b = start_server(), start_server()
    async with serve(a) as first:
        await first.write("old")
        first.stop_renewing()
        async with serve(a, b, state="second") as second:
            await second.write("new")
            while "has been replaced" not in first.status["last_failure"]:
                assert await first.served("k0") is None
                await asyncio.sleep(0.01)
    assert "is out of date" in await refusal(serve(a))
    (tmp_path / "state" / "pool.json").unlink()
    async with serve(a, b) as proxy:
        assert await proxy.read() == NEW


async def test_a_proxy_that_stops_before_it_renews_finds_its_replacement(serve, start_server):
    a, b = start_server(), start_server()
    async with contextlib.AsyncExitStack() as outer, serve(a) as first:
        await first.write("old")
        first.stop_renewing()
        await outer.enter_async_context(serve(a, b, state="second"))
        assert not first.status["last_failure"]
    assert "is out of date" in await refusal(serve(a))


async def test_a_map_is_out_of_date_once_another_proxy_is_seen_on_its_servers(serve, start_server):
    a, b = start_server(), start_server()
    async with serve(a) as first:
        await first.write("old")
    async with serve(a, b, state="second"):
        assert "in use by another ebbcache" in await refusal(serve(a))
    assert "is out of date" in await refusal(serve(a))
    async with serve(a, b, state="second") as second:
        assert await second.read() == OLD


async def test_listing_another_pools_server_does_not_spoil_the_map(serve, start_server):
    a, b = start_server(), start_server()
    async with serve(a) as first:
        await first.write("old")
    async with serve(b, state="second"):
        assert "in use by another ebbcache" in await refusal(serve(b))
    async with serve(a) as first:
        assert await first.read() == OLD


def test_a_proxy_that_was_frozen_warns_of_one_that_came_and_went(start_server, proxy_over):
    a = start_server()
    first = proxy_over(a)
    first.process.send_signal(signal.SIGSTOP)
    try:
        second = proxy_over(a)
        assert "Taking over from a silent ebbcache" in second.log
        second.stop()
    finally:
        first.process.send_signal(signal.SIGCONT)
    wait_until(lambda: "ebbcache was frozen for" in first.log)


@pytest.mark.parametrize("closed", ["the owner's claim", "every connection"])
async def test_a_newcomer_does_not_profit_from_a_servers_fault(serve, start_server, closed):
    a = start_server()
    admin = a.client()
    async with serve(a) as first:
        await first.write("old")
        refused = asyncio.create_task(refusal(serve(a, state="second")))
        await until(lambda: admin.info("commandstats")["cmdstat_client|list"]["calls"] > 8)
        if closed == "every connection":
            admin.client_kill_filter(_type="normal")
        else:
            (claim,) = [each for each in admin.client_list() if "owner" in each["name"]]
            admin.client_kill_filter(_id=claim["id"])
        assert "in use by another ebbcache" in await refused
        assert await first.read() == OLD


async def test_writes_that_a_full_server_refuses_are_counted(serve, start_server):
    a = start_server("--maxmemory", 1, "--maxmemory-policy", "noeviction")
    async with serve(a, mode="observe") as proxy:
        pipeline = proxy.client.pipeline(transaction=False).set("a", 1).set("a", 2).set("b", 3)
        replies = await pipeline.execute(raise_on_error=False)
        assert [type(each) for each in replies] == [redis.OutOfMemoryError] * 3
        assert proxy.status["proxy"]["refused_writes"] == 3


def test_a_write_that_outlives_its_proxy_does_not_land(start_server, start_relay, proxy_over):
    a, held, arrive = start_server(), threading.Event(), threading.Event()
    first = proxy_over(start_relay(a, lambda data: b"late" in data and (held.set(), arrive.wait())))
    first.wire().send("SET", "k", "late")
    assert held.wait(30)
    first.process.kill()
    client = a.client()
    own = str(client.client_id())
    lingering = [each["id"] for each in client.client_list() if each["id"] != own]
    proxy_over(a).client().set("k", "new")
    arrive.set()
    wait_until(lambda: not client.client_list(client_id=lingering))
    assert client.get("k") == b"new"


async def test_a_proxy_whose_connections_were_closed_claims_again_and_serves(serve, start_server):
    a = start_server()
    async with serve(a) as proxy:
        await proxy.write("old")
        a.client().client_kill_filter(_type="normal")
        assert await proxy.client.blpop("jobs", 0.01) is None
        assert any("owner" in each["name"] for each in a.client().client_list())


async def test_a_server_that_refuses_client_commands_is_used(serve, start_server):
    a = start_server()
    a.client().execute_command("ACL", "SETUSER", "default", "-client")
    async with serve(a) as proxy:
        await proxy.write("new")
        assert await proxy.read() == NEW


async def test_a_proxy_that_was_cut_off_gives_way(serve, start_server, names):
    a, nowhere = start_server(), start_server()
    nowhere.stop()
    names["one.test"] = a
    async with serve("redis://one.test") as first:
        await first.write("old")
        names["one.test"] = nowhere
        a.client().client_kill_filter(_type="normal")
        guard = first.service.scaler_link.scaler.pool._guard
        await until(lambda: guard._unchecked)
        async with serve(a, state="second"):
            names["one.test"] = a
            while "has been replaced" not in first.status["last_failure"]:
                assert await first.served("k0") is None
                await asyncio.sleep(0.01)
