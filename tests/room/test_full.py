"""What gives way, and in which order, when instances fill."""

import json
import threading

import pytest
import redis

from tests.room.fill import (
    KEEP,
    MB,
    SMALL,
    bystanders_stand,
    cache,
    losses,
    make_bystanders,
    noise,
    push,
    settled,
    write,
)
from tests.servers import wait_until

ONE = SMALL | {"pool__max_instances": 1}


def static(server, **more):
    return {"pool__provisioner": "static", "pool__addresses": [server.url], **more}


@pytest.mark.parametrize("size_bytes", [300, 10_000, 500_000])
def test_the_pool_grows_for_keep_keys_and_loses_nothing(start_proxy, size_bytes):
    proxy = start_proxy(**SMALL)
    client, total_bytes = proxy.client(), 20 * MB if size_bytes == 300 else 40 * MB
    make_bystanders(client)
    kept = write(client, "keep:{}", total_bytes, size_bytes)
    assert len(kept) == client.exists(*kept) == total_bytes // size_bytes
    assert bystanders_stand(client)
    assert 2 <= len(settled(proxy)["instances"]) <= 5
    assert not losses(proxy)


def test_the_pool_grows_for_plain_writes_within_their_break_even_time(start_proxy):
    proxy = start_proxy(**SMALL)
    client = proxy.client()
    stored = write(client, "session:{}", 24 * MB, ex=86_400)
    assert len(stored) == client.exists(*stored) == 2400
    assert settled(proxy)["evictions"] == 0


def test_the_pool_grows_under_transactions_that_wait_for_room(start_proxy):
    client = start_proxy(**SMALL).client()
    for number in range(150):
        pipeline = client.pipeline()
        for part in range(4):
            pipeline.rpush(f"jobs:{number}:{part}", noise(50_000))
        assert pipeline.execute() == [1] * 4
    assert client.dbsize() == 600


def test_a_scan_of_cache_entries_buys_nothing_and_harms_nothing(start_proxy):
    proxy = start_proxy(**SMALL)
    client = proxy.client()
    make_bystanders(client)
    sessions = write(client, "session:{}", 4 * MB)
    cache(client, "page:{}", 60 * MB)
    assert client.exists(*sessions) == len(sessions) and bystanders_stand(client)
    assert len(proxy.status()["instances"]) == 1


def test_at_the_ceiling_each_kind_gives_way_in_its_turn(start_proxy):
    proxy = start_proxy(**ONE)
    client = proxy.client()
    lists = [f"list:{number}" for number in range(30)]
    for name in lists:
        push(client, name, 100_000)
    sessions, pages = write(client, "visit:{}", 3 * MB), cache(client, "page:{}", 3 * MB)
    client.llen(lists[0])
    kept, seen = [], set()
    for step in range(60):
        # A longer pipeline can overshoot by more than the last list frees, which then stays.
        for part in range(5):
            kept += write(client, f"keep:{step}:{part}:{{}}", 50_000)
        # Unlike EXISTS, KEYS is no use of a key.
        present = {name.decode() for name in client.keys("*")}
        left = [len(present & {*names}) / len(names) for names in (pages, sessions, lists)]
        refused = len(kept) < 25 * (step + 1)
        # Whichever kind has begun to go, those before it are gone.
        assert left[0] == 0 or left[1] == 1
        assert left[1] == 0 or left[2] == 1
        assert left[2] == 0 or not refused
        seen.add(tuple(0 < share < 1 for share in left))
        if 0 < left[2] < 1:
            assert lists[0] in present, "the most recently used goes last"
    assert seen >= {(True, False, False), (False, True, False), (False, False, True)}
    assert refused and client.exists(*kept) == len(kept)
    metrics = proxy.metrics()
    assert metrics["ebbcache_lost_keys_total:pool_full"] == len(lists)
    assert metrics["ebbcache_refused_writes_total"] == 1500 - len(kept)
    assert "that are not cache entries" in proxy.log and "Refusing writes" in proxy.log
    assert "list:" not in proxy.log

    # A full instance is still read, drained by scripts, and written once there is room.
    assert client.get(kept[0]) == noise(10_000)
    assert client.eval("return redis.call('DEL', KEYS[1])", 1, kept[0]) == 1
    client.delete(*kept[:100])
    assert client.set("keep:again", noise(100_000))


@pytest.mark.parametrize("size_bytes", [6_500_000, 8 * MB, 20 * MB])
@pytest.mark.parametrize("owned", [True, False])
def test_a_value_that_cannot_fit_is_refused_and_costs_no_key(
    start_proxy, start_server, owned, size_bytes
):
    if owned:
        proxy = start_proxy(**ONE)
    else:
        server = start_server("--maxmemory", 16 * MB, "--maxmemory-policy", "allkeys-lru")
        proxy = start_proxy(**static(server, classes=KEEP))
    client = proxy.client()
    make_bystanders(client)
    others = write(client, "keep:{}", 2 * MB) + cache(client, "page:{}", MB)
    with pytest.raises(redis.OutOfMemoryError):
        client.set("large", noise(size_bytes))
    assert client.exists(*others) == len(others) and bystanders_stand(client)
    assert client.set("large", noise(4 * MB))
    assert client.exists(*others) == len(others) and not losses(proxy)


def test_a_refused_transaction_says_why_and_writes_nothing(start_proxy):
    proxy = start_proxy(**ONE)
    write(proxy.client(), "keep:{}", 16 * MB)
    *_, reply = proxy.wire().pipeline("MULTI", "SET a 1", f"SET b {'x' * 400_000}", "EXEC")
    assert reply.startswith(b"-EXECABORT") and b"OOM" in reply
    assert not proxy.client().exists("a", "b")


def test_large_replies_do_not_make_a_full_instance_refuse_writes(start_proxy):
    """While the server buffers a reply it is over its limit, but only for a moment."""
    proxy = start_proxy(**ONE)
    client = proxy.client()
    client.set("keep:large", noise(2 * MB))
    cache(client, "page:{}", 20 * MB)
    for number in range(30):
        pipeline = client.pipeline(transaction=False)
        pipeline.get("keep:large").get("keep:large").set(f"small:{number}", "value")
        assert pipeline.execute()[-1] is True
    assert client.exists(*(f"small:{number}" for number in range(30))) == 30


@pytest.mark.parametrize("watches", [False, True])
def test_a_transaction_that_a_server_turns_away_runs_once_or_not_at_all(
    start_proxy, start_server, watches
):
    server = start_server("--maxmemory", "16mb")
    proxy = start_proxy(**static(server, pool__may_evict=True))
    client, direct, wire = proxy.client(), server.client(), proxy.wire()
    count = 0
    for turn in range(5):
        direct.config_set("maxmemory", "16mb")
        cache(client, f"page:{turn}:{{}}", 8 * MB)
        direct.config_set("maxmemory", "6mb")  # before the proxy has looked
        first = "WATCH a" if watches else "PING"
        *_, reply, after = wire.pipeline(first, "MULTI", "INCR a", "SET b 1", "EXEC", "ECHO x")
        if not (watches and reply.startswith(b"-EXECABORT")):
            count += 1
            assert reply == b"*2\r\n:%d\r\n+OK\r\n" % count
        assert (after, int(client.get("a") or 0)) == (b"$1\r\nx\r\n", count)
    assert direct.info("errorstats")["errorstat_OOM"]["count"]


@pytest.mark.parametrize("fill", [cache, write])
def test_one_hash_tag_buys_no_instance(start_proxy, fill):
    proxy = start_proxy(**SMALL, clock="replay", prices__miss=1e-3)
    client = proxy.client()
    for hour in range(3):
        client.execute_command("EBB", "CLOCK", 3601 * hour)
        assert len(fill(client, "{{tag}}:{}", 40 * MB)) == 4000
    status = settled(proxy)
    assert len(status["instances"]) == 1 and status["decisions"]


def test_two_hash_tags_get_an_instance_each(start_proxy):
    proxy = start_proxy(**SMALL)
    client = proxy.client()
    # Both are in the half of the slots that an even split leaves on the first instance.
    kept = write(client, "keep:{{b}}:{}", 10 * MB) + write(client, "keep:{{c}}:{}", 10 * MB)
    assert len(kept) == client.exists(*kept) == 2000
    assert len(settled(proxy)["instances"]) == 2


def test_a_hash_tag_that_outgrows_an_instance_costs_only_its_own_keys(start_proxy):
    proxy = start_proxy(**SMALL)
    client = proxy.client()
    make_bystanders(client)
    for number in range(200):
        push(client, f"{{tag}}:{number}", 100_000)
    assert bystanders_stand(client) and client.exists("{tag}:199") and not client.exists("{tag}:0")
    assert len(proxy.status()["instances"]) == 1 and set(losses(proxy)) == {"pool_full"}


def test_a_users_noeviction_server_keeps_its_strings(start_proxy, start_server):
    server = start_server("--maxmemory", 16 * MB)
    proxy = start_proxy(**static(server, prices__billing="usage", prices__miss=1e-12))
    stored = write(proxy.client(), "order:{}", 20 * MB)
    assert 1000 < len(stored) < 2000
    assert server.client().dbsize() == len(stored) and not proxy.status()["evictions"]
    assert "may not be a cache" in proxy.log and "pool.may_evict" in proxy.log


@pytest.mark.parametrize("more", [{}, {"pool__may_evict": True}, {"scaler__mode": "observe"}])
def test_writes_that_a_users_server_refuses_are_logged(start_proxy, start_server, more):
    server = start_server("--maxmemory", 8 * MB)
    proxy = start_proxy(**static(server, classes=KEEP, **more))
    refused = 1000 - len(write(proxy.client(), "keep:{}", 10 * MB))
    assert proxy.status()["proxy"]["refused_writes"] == refused > 100
    assert 1 <= proxy.log.count("Refusing writes with OOM") < refused / 10


@pytest.mark.parametrize("limit_bytes", [8 * MB, 32 * MB])
def test_the_log_says_when_a_users_server_is_evicted_down(start_proxy, start_server, limit_bytes):
    server = start_server("--maxmemory", 64 * MB, "--maxmemory-policy", "allkeys-lru")
    write(server.client(), "old:{}", 16 * MB)
    proxy = start_proxy(**static(server, pool__instance_memory=limit_bytes))
    wait_until(lambda: "maxmemory-policy allkeys-lru" in proxy.log)
    assert ("evicted down to pool.instance_memory" in proxy.log) == (limit_bytes < 16 * MB)


def test_with_the_operators_word_it_is_a_cache_for_strings_alone(start_proxy, start_server):
    server = start_server("--maxmemory", 16 * MB)
    client = start_proxy(**static(server, pool__may_evict=True)).client()
    assert len(write(client, "page:{}", 20 * MB)) == 2000
    with pytest.raises(redis.OutOfMemoryError):
        for number in range(200):
            push(client, f"list:{number}", 100_000)
    assert number > 100 and client.exists(*(f"list:{n}" for n in range(number))) == number
    assert server.client().config_get("maxmemory-policy") == {"maxmemory-policy": "noeviction"}


@pytest.mark.parametrize("killed", [False, True])
def test_what_was_pinned_stays_pinned_over_a_restart(start_proxy, start_server, tmp_path, killed):
    server = start_server("--maxmemory", 16 * MB)
    settings = static(server, pool__may_evict=True, state_dir=str(tmp_path))
    proxy = start_proxy(**settings)
    commands = ["INCRBYFLOAT a 1.5", "SETBIT b 900 1", "PFADD c x", "APPEND d log", "SETNX e owner"]
    proxy.wire().pipeline(*commands, f"SET f {'x' * 80} NX EX 600", "SET entry value")
    if killed:
        saved = tmp_path / "pins.json"
        wait_until(lambda: saved.exists() and len(json.loads(saved.read_text())["data"]) == 32)
        proxy.process.kill()
    proxy.stop()
    client = start_proxy(**settings).client()
    write(client, "page:{}", 30 * MB)
    assert (client.exists(*"abcdef"), client.exists("entry")) == (6, 0)


def test_counters_that_were_there_at_the_first_start_stay(start_proxy, start_server):
    server = start_server("--maxmemory", 16 * MB)
    server.wire().pipeline("INCR a", "INCRBYFLOAT b -1.5", "PFADD c x", "SET entry 1.5km")
    server.client().pfadd("d", *range(20_000))
    client = start_proxy(**static(server, pool__may_evict=True)).client()
    write(client, "page:{}", 30 * MB)
    assert (client.exists(*"abcd"), client.exists("entry")) == (4, 0)


@pytest.mark.parametrize("may_evict", [False, True])
def test_a_volatile_policy_keeps_strings_without_a_ttl(start_proxy, start_server, may_evict):
    server = start_server("--maxmemory", 16 * MB, "--maxmemory-policy", "volatile-lru")
    before = write(server.client(), "user:{}", 2 * MB)
    client = start_proxy(**static(server, pool__may_evict=may_evict)).client()
    since = write(client, "order:{}", 2 * MB)
    assert len(write(client, "page:{}", 30 * MB, ex=3600)) == 3000
    assert client.exists(*before, *since) == (0 if may_evict else 400)


def test_an_entry_that_became_a_list_unseen_stays_on_a_users_server(start_proxy, start_server):
    server = start_server("--maxmemory", 16 * MB)
    client = start_proxy(**static(server, pool__may_evict=True)).client()
    client.set("{a}b", noise(50_000))
    client.eval("redis.call('DEL', '{a}b') redis.call('RPUSH', '{a}b', 1)", 1, "{a}")
    write(client, "page:{}", 30 * MB)
    assert client.llen("{a}b") == 1


def test_a_key_that_outgrows_its_instance_takes_no_other_with_it(start_proxy):
    proxy = start_proxy(**ONE)
    client = proxy.client()
    make_bystanders(client)
    client.setbit("seen", 8 * 20 * MB, 1)
    write(client, "keep:{}", MB)
    wait_until(lambda: losses(proxy))
    assert bystanders_stand(client) and not client.exists("seen")


def test_keep_keys_that_a_server_evicts_are_reported_in_observe_mode(start_proxy):
    proxy = start_proxy(**ONE, scaler__mode="observe")
    write(proxy.client(), "keep:{}", 20 * MB)
    wait_until(lambda: "server_evicted" in losses(proxy))


@pytest.mark.parametrize(("policy", "lasting_go"), [("allkeys-lru", True), ("volatile-lru", False)])
def test_a_users_cache_loses_only_what_its_policy_allows(
    start_proxy, start_server, policy, lasting_go
):
    server = start_server("--maxmemory", 16 * MB, "--maxmemory-policy", policy)
    proxy = start_proxy(**static(server, classes=KEEP))
    client = proxy.client()
    for name in ("lasting", "expiring"):
        push(client, name, MB)
    client.expire("expiring", 3600)
    kept = write(client, "keep:{}", 20 * MB, ex=3600)
    assert client.exists(*kept) == len(kept) < 2000
    assert (client.exists("lasting"), client.exists("expiring")) == (not lasting_go, 0)
    assert server.client().info("stats")["evicted_keys"] == 0
    assert f"maxmemory-policy {policy}" in proxy.log


def test_a_servers_own_evictions_are_reported(start_proxy, start_server):
    server = start_server("--maxmemory", 8 * MB, "--maxmemory-policy", "allkeys-lru")
    proxy = start_proxy(**static(server))
    write(server.client(), "past the proxy:{}", 10 * MB)
    evicted = server.client().info("stats")["evicted_keys"]
    wait_until(lambda: proxy.status()["losses"]["server_evicted"]["keys"] >= evicted > 0)
    assert "by its own policy" in proxy.log


def test_a_full_server_that_is_met_at_the_start_loses_only_cache_entries(start_proxy, start_server):
    server = start_server("--maxmemory", 16 * MB, "--maxmemory-policy", "allkeys-lru")
    make_bystanders(server.client())
    write(server.client(), "old:{}", 10 * MB, 300)
    server.client().config_set(
        "maxmemory", server.client().info("memory")["used_memory"] + 1_200_000
    )
    proxy = start_proxy(**static(server))
    assert len(write(proxy.client(), "new:{}", 4 * MB)) == 400
    assert bystanders_stand(proxy.client()) and not losses(proxy)


def test_many_writers_at_once_lose_nothing_as_the_pool_grows(start_proxy):
    proxy, stored = start_proxy(**SMALL), []
    clients = [proxy.client(db=db, protocol=2 + db % 2) for db in range(4)]
    threads = [
        threading.Thread(target=lambda c=each: stored.append(write(c, "keep:{}", 15 * MB, 2000)))
        for each in clients
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert list(map(len, stored)) == [each.dbsize() for each in clients] == [7500] * 4
