"""A saving that is shown is one that the user has, or would have."""

from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

from ebb_policy.settings import Prices
from ebb_replay.chunk import Chunk
from ebb_replay.live.connection import Endpoint
from ebb_replay.live.run import Options, replay
from ebb_scaler.eviction.memory_meter import MemoryMeter, Reading
from ebb_scaler.eviction.watermarks import SERVER_OVERHEAD_BYTES
from tests.room.fill import MB, cache, push, read_through
from tests.servers import wait_until

DAY_S = 86400
NOT_SHOWN = {"bytes": None, "cost": None, "saving": None}


def over(start_proxy, *servers, mode="observe", **settings):
    addresses = [server.url for server in servers]
    return start_proxy(
        pool__provisioner="static", pool__addresses=addresses, scaler__mode=mode, **settings
    )


def saving(proxy, name="today"):
    baseline = proxy.status()["estimated_baselines"][name]
    return baseline["saving"] / baseline["cost"]


def move_clock(proxy, *times_s):
    for at_s in times_s:
        proxy.client().execute_command("EBB", "CLOCK", at_s)


def test_no_saving_is_shown_against_a_size_that_nobody_gave(start_proxy, tmp_path):
    (config := tmp_path / "config.yaml").write_text("{}")
    proxy = start_proxy("--config", config, clock="replay")
    move_clock(proxy, 0, DAY_S)
    status = proxy.status()
    assert status["estimated_baselines"]["today"] == NOT_SHOWN
    assert set(status["history"]["today_cost"]) == {None}
    assert not [name for name in proxy.metrics() if name.endswith(":today")]
    assert status["default_prices"] == ["memory_gb_hour", "miss"]

    config.write_text("baseline: {memory: 1110MB}")
    proxy.stop()
    proxy.start()
    move_clock(proxy, 0, DAY_S)
    assert saving(proxy) == pytest.approx(1 / 3, abs=0.01)


def test_small_entries_do_not_hide_the_keys_that_must_stay():
    cache = SimpleNamespace(stored_bytes=10 * MB, pinned_bytes=2 * MB)
    meter = MemoryMeter(cache)
    meter.readings[0] = Reading(SERVER_OVERHEAD_BYTES + 9 * MB, 0, 0)
    meter.calibrate([0])
    assert meter.unmanaged_bytes == 2 * MB


def test_a_server_without_maxmemory_is_billed_for_what_it_holds(start_proxy, start_server):
    server = start_server()
    push(server.client(), "list", 20 * MB)
    proxy = over(start_proxy, server, mode="auto", clock="replay")
    move_clock(proxy, 0, 3600)
    status = proxy.status()
    assert status["billed_by_peak"]
    assert status["cost"]["memory"] / 0.0306 * 1e9 == pytest.approx(22 * MB, rel=0.15)


def test_a_server_that_comes_late_or_grows_is_billed_at_its_size(start_proxy, start_server):
    server = start_server("--maxmemory", 735 * MB)
    server.stop()
    proxy = over(start_proxy, server, mode="auto")
    assert proxy.status()["estimated_baselines"]["today"] == NOT_SHOWN
    server.start()
    wait_until(lambda: proxy.status()["instance_memory_bytes"] == 735 * MB)
    server.client().config_set("maxmemory", 900 * MB)
    wait_until(lambda: proxy.status()["estimated_baselines"]["today"]["bytes"] == 900 * MB)


def test_clients_that_pass_the_proxy_by_spoil_the_estimate(start_proxy, start_server):
    server = start_server("--maxmemory", 200 * MB)
    names = cache(server.client(), "k{}", 5 * MB)
    proxy = over(start_proxy, server)
    assert "no read" in proxy.status()["estimates_withheld"]
    client = proxy.client()
    client.mget(names)
    for _ in range(20):
        client.eval("for i = 1, 100 do redis.call('GET', KEYS[1]) end", 1, "k1")
        server.client().info("all")
    server.client().config_set("maxmemory", 201 * MB)  # to know when all that has been read
    wait_until(lambda: proxy.status()["instance_memory_bytes"] == 201 * MB)
    assert proxy.status()["estimates_withheld"] is None and saving(proxy) > 0.5

    for _ in range(20):
        server.client().mget(names)
    wait_until(lambda: "do not use ebbcache" in (proxy.status()["estimates_withheld"] or ""))
    assert proxy.status()["estimated_baselines"] == {"today": NOT_SHOWN, "best": NOT_SHOWN}
    assert not [name for name in proxy.metrics() if "estimated_saving" in name]


def test_our_own_look_at_every_key_neither_fakes_nor_hides_a_passing_client(
    start_proxy, start_server
):
    server = start_server("--maxmemory", 200 * MB)
    direct, names = server.client(), [f"k{n}" for n in range(5000)]
    direct.mset(dict.fromkeys(names, "value"))
    proxy = over(start_proxy, server)
    proxy.client().mget(names[:1000])
    wait_until(lambda: direct.info()["keyspace_hits"] > 2 * len(names))
    direct.scan(match="an operator's search " * 10_000)
    direct.config_set("maxmemory", 201 * MB)  # to know when all that has been read
    wait_until(lambda: proxy.status()["instance_memory_bytes"] == 201 * MB)
    assert proxy.status()["estimates_withheld"] is None

    direct.mget(names[:2000])
    wait_until(lambda: "do not use ebbcache" in (proxy.status()["estimates_withheld"] or ""))


def test_servers_full_of_lists_save_nothing_in_the_first_hour(start_proxy, start_server):
    servers = [start_server("--maxmemory", 20 * MB) for _ in range(3)]
    for number, server in enumerate(servers):
        for part in range(16):
            push(server.client(), f"list{number}-{part}", MB)
    proxy = over(
        start_proxy,
        *servers,
        clock="replay",
        pool__trust_keys_on=[f"127.0.0.1:{server.port}" for server in servers],
    )
    proxy.client().get("a")
    move_clock(proxy, 0, 1800)
    assert -0.3 < saving(proxy) < 0.1 and -0.6 < saving(proxy, "best") < 0


def test_redis_units_and_ours_name_the_same_server(start_proxy, start_server):
    server = start_server("--maxmemory", "6gb")
    proxy = over(start_proxy, server, mode="auto", clock="replay", baseline__memory="6GB")
    move_clock(proxy, 0, 3600)
    assert saving(proxy) == pytest.approx(0, abs=0.001)


def test_observing_one_large_server_foretells_the_saving(start_proxy, start_server):
    random = np.random.default_rng(0)
    at_s = np.sort(random.triangular(0, DAY_S / 2, DAY_S, 12_000))
    keys = pa.array((8000 * random.random(len(at_s)) ** 4).astype(int)).cast(pa.string())
    trace = [Chunk(at_s, keys.cast(pa.binary()), np.full(len(at_s), 30_000))]
    prices, options = {"memory_gb_hour": 0.36, "miss": 1e-4}, Options(clock_step_s=600)
    server = start_server("--maxmemory", 160 * MB, "--maxmemory-policy", "allkeys-lru")
    watching = over(start_proxy, server, clock="replay", prices=prices)
    today = replay(trace, Endpoint("127.0.0.1", watching.port), options)
    proposed = watching.status()["proposed_pool"]

    pool = {
        "instance_memory": proposed["instance_memory_bytes"],
        "max_instances": proposed["max_instances"],
    }
    acting = start_proxy(clock="replay", prices=prices, pool=pool)
    ours = replay(trace, Endpoint("127.0.0.1", acting.port), options)
    saved = 1 - ours.total_cost / (today.total_cost - today.ghost_cost)
    assert max(sample.instances for sample in ours.pool) > 1
    assert saved > 0.2 and saving(watching) == pytest.approx(saved, abs=0.05)


def switch_on(proxy, config):
    """Returns the saving against today's size, in money."""
    config.write_text("baseline: {memory: 2GB}")
    proxy.stop()
    proxy.start()
    status = proxy.status()
    assert status["estimated_managed_cost"] == status["cost"]["total"] > 0
    return status["estimated_baselines"]["today"]["saving"]


@pytest.mark.parametrize(
    ("mode", "reads"), [("observe", ["a"]), ("observe", []), ("route", ["a"])], ids=str
)
def test_a_day_of_only_watching_adds_nothing_to_the_saving(
    start_proxy, start_server, tmp_path, mode, reads
):
    (config := tmp_path / "config.yaml").write_text("baseline: {memory: 2GB}")
    pool = {"provisioner": "static", "addresses": [start_server("--maxmemory", 800 * MB).url]}
    proxy = start_proxy("--config", config, clock="replay", pool=pool)
    move_clock(proxy, 0, DAY_S)
    saved = switch_on(proxy, config)
    assert saved == pytest.approx(1.2 * 24 * 0.0306, rel=0.01)

    config.write_text(f"scaler: {{mode: {mode}}}")
    proxy.stop()
    proxy.start()
    move_clock(proxy, 0)
    for name in reads:
        proxy.client().get(name)
    move_clock(proxy, DAY_S)
    assert switch_on(proxy, config) == pytest.approx(saved, rel=0.01)


def test_observing_our_own_instances_leaves_neither_saving_nor_loss(start_proxy, tmp_path):
    (config := tmp_path / "config.yaml").write_text("scaler: {mode: observe}")
    proxy = start_proxy("--config", config, clock="replay", prices__billing="usage")
    move_clock(proxy, 0)
    read_through(proxy.client(), range(100), 100_000)
    move_clock(proxy, DAY_S)
    watched = proxy.status()
    assert watched["estimated_managed_cost"] < 0.5 * watched["cost"]["total"]
    assert switch_on(proxy, config) == pytest.approx(0, abs=1e-9)


def test_a_miss_can_be_priced_as_people_know_it():
    assert Prices(miss_per_million=2).miss == 2e-6
    by_bill = Prices.model_validate(
        {"database_monthly_bill": 730, "database_queries_per_second": 100}
    )
    assert np.isclose(by_bill.miss, 1 / 360_000) and by_bill.defaults == ["memory_gb_hour"]
    assert Prices.model_validate(by_bill.model_dump()).miss == by_bill.miss
    with pytest.raises(ValueError, match="go together"):
        Prices(database_monthly_bill=1)
    with pytest.raises(ValueError, match="Keep one"):
        Prices(miss=1, miss_per_million=1)
