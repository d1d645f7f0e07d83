"""ebbcache over a real cluster that it follows, reshards, builds, or has a service reshard."""

import asyncio
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import pytest
import redis.asyncio

from ebb_policy.errors import UserError
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.pool.cluster.bootstrap import Bootstrap
from ebb_scaler.provisioners.base import Provisioner
from ebb_scaler.settings import PoolSettings
from ebbcache.config.settings import Settings
from ebbcache.runtime import modes
from ebbcache.runtime.service import Service
from tests.cluster.rig import SLOTS, ClusterNode
from tests.cluster.test_reshard_moves import (  # noqa: F401
    KEYS,
    assert_consistent,
    reshard,
    slots_of,
    start_cluster,
)
from tests.servers import need, wait_until

MB = 1_000_000


def static_pool(cluster, **more):
    urls = [node.url for node in cluster.nodes]
    return {"pool__provisioner": "static", "pool__addresses": urls} | more


@contextmanager
def counting(client):
    """Each reply tells whether an increment has been lost or repeated."""
    done = threading.Event()

    def count():
        for lap in itertools.count(1):
            pipeline = client.pipeline(transaction=False)
            for number in range(200):
                pipeline.incr(f"counter{number}")
            assert pipeline.execute() == [lap] * 200
            if done.wait(0.02):
                return

    with ThreadPoolExecutor() as threads:
        counted = threads.submit(count)
        try:
            yield
        finally:
            done.set()
        counted.result()


def test_3_5_3_under_traffic_then_a_kill_in_mid_reshard(start_cluster, start_proxy):  # noqa: F811
    cluster = start_cluster(3, spares=1, password="s3cret", timeout_ms=15_000)
    cluster.start_node()
    settings = {"pool__reshard": True, "pool__min_instances": 3, "coordination__lease": "3s"}
    proxy = start_proxy(**static_pool(cluster, **settings))
    client = proxy.client()
    client.mset(KEYS)
    assert proxy.status()["running_instances"] == 3
    assert b"lists only 5" in proxy.wire().call("EBB", "SCALE", 6)

    with counting(proxy.client()):
        for count in (5, 3):
            proxy.scale(count)
            assert proxy.status()["running_instances"] == count
            assert_consistent(cluster.nodes[0])
    assert proxy.status()["resize_failures"] == 0

    with cluster.nodes[0].keeping_its_keys():
        proxy.wire().call("EBB", "SCALE", 5)
        wait_until(lambda: any(node.topology().myself.importing for node in cluster.nodes[3:]))
        proxy.process.kill()
        proxy.process.wait()
    assert min(map(len, slots_of(cluster.nodes))) < SLOTS // 5
    proxy.start()
    wait_until(lambda: min(map(len, slots_of(cluster.nodes))) == SLOTS // 5, 120)
    wait_until(lambda: not proxy.status()["resizing"])
    assert proxy.client().mget(KEYS) == list(KEYS.values())
    assert_consistent(cluster.nodes[0])
    assert "s3cret" not in proxy.log


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():
            await asyncio.sleep(0.02)


@asynccontextmanager
async def serving(folder, seeds, **pool):
    settings = {
        "listen": {"redis": "127.0.0.1:0", "memcached": None, "http": None},
        "state_dir": folder / "state",
        "policy": {"min_ttl": 0},
        "pool": pool,
    }
    async with (
        Service(Settings.model_validate(settings), seeds=seeds) as service,
        redis.asyncio.from_url(f"redis://{service.addresses['redis']}") as client,
    ):
        await service.scaler_link.scaler.pool.settled()
        yield service, client


async def scale(service, count):
    await service.fix_size(count)
    await until(lambda: not service.scaler_link.scaler.pool.resizing)


async def fill(client, total_bytes):
    """Returns the keys that are read again, and so have the latest deadlines."""
    names = [f"big{number}" for number in range(total_bytes // 10_000)]
    for name in names:
        await client.set(name, b"x" * 10_000)
    # The server's own idle time guards keys of other proxies.
    for name in names[-20:]:
        while await client.object("idletime", name) < 2:
            await asyncio.sleep(0.02)
    for _ in range(3):
        await client.mget(names[:100])
    return names[:100]


async def test_a_cluster_that_is_not_ours_is_billed_and_left_alone(start_cluster, tmp_path):  # noqa: F811
    cluster = start_cluster(2, replicas=1, spares=1)
    cluster.begin_move(0, cluster.spares[0])
    seed, heir = cluster.primaries[0], cluster.replicas[0]
    pool = {"provisioner": "static", "addresses": [seed.url], "min_instances": 4}
    async with serving(tmp_path, [seed.endpoint], **pool) as (service, client):
        scaler = service.scaler_link.scaler
        status = await service.status()
        assert (len(status["instances"]), status["running_instances"]) == (2, 3)
        with pytest.raises(UserError, match="fixed at the cluster's 2 shards"):
            await service.fix_size(4)
        assert cluster.spares[0].topology().myself.importing == {0: seed.id}

        await client.mset(KEYS)
        await until(lambda: scaler.context.cache.stored_keys == len(KEYS))
        forgotten = []
        scaler._inventory.forget = forgotten.append
        heir.call("CLUSTER", "FAILOVER")
        promoted = str(heir.endpoint)
        await until(
            lambda: promoted in (name for name, _ in scaler._inventory._identities.values())
        )
        assert not forgotten
        assert scaler.context.cache.stored_keys == len(KEYS)


async def test_a_shrink_first_evicts_what_will_not_fit(start_cluster, tmp_path):  # noqa: F811
    cluster = start_cluster(2, options=("--maxmemory", 16 * MB), timeout_ms=15_000)
    pool = {"provisioner": "static", "addresses": cluster.urls, "reshard": True}
    async with serving(tmp_path, [cluster.nodes[0].endpoint], **pool) as (service, client):
        hot = await fill(client, 16 * MB)
        # The servers' policy is noeviction, so a key that did not fit would fail the move.
        await scale(service, 1)
        assert service.scaler_link.scaler.pool.failures == 0
        assert await client.exists(*hot) == len(hot)
        assert 700 < cluster.nodes[0].call("DBSIZE") < 1500


async def test_a_target_that_a_failover_left_down_is_mended_without_a_lease(start_cluster):  # noqa: F811
    cluster = start_cluster(2, replicas=1, binary=need("redis-server"))
    target = cluster.primaries[1]
    cluster.begin_move(0, target)
    cluster.replicas[0].call("CLUSTER", "FAILOVER")
    await until(lambda: b"state:fail" in target.call("CLUSTER", "INFO"))
    pool = PoolSettings(provisioner="static", addresses=cluster.urls, reshard=True)
    bootstrap = Bootstrap(modes.make_provisioner(pool, Path()), pool, lambda: None)
    await bootstrap.open()
    try:
        await until(lambda: b"state:ok" in target.call("CLUSTER", "INFO"))
    finally:
        await bootstrap.close()


class Pods(Provisioner):
    def __init__(self, folder):
        self.folder, self.nodes, self.stopped, self.serial = folder, {}, [], itertools.count()

    def launch(self, shard):
        folder = self.folder / f"pod{next(self.serial)}"
        self.nodes[shard] = ClusterNode(folder, timeout_ms=15_000)

    async def open(self):
        return [Instance(n, f"pod-{n}", node.endpoint) for n, node in sorted(self.nodes.items())]

    async def start(self, shard):
        self.launch(shard)
        return Instance(shard, f"pod-{shard}", self.nodes[shard].endpoint)

    async def stop(self, instance):
        node = self.nodes.pop(instance.shard)
        self.stopped.append((instance.shard, node.call("DBSIZE")))
        node.stop()

    async def close(self):
        pass


async def test_a_provisioners_nodes_are_formed_filled_drained_and_mended(tmp_path, monkeypatch):
    pods = Pods(tmp_path)
    monkeypatch.setattr(modes, "make_provisioner", lambda *_: pods)
    try:
        pods.launch(0)
        pods.launch(1)
        async with serving(tmp_path, [pods.nodes[0].endpoint], min_instances=2) as (
            service,
            client,
        ):
            await client.mset(KEYS)
            await scale(service, 4)
            assert [len(slots) for slots in slots_of(pods.nodes.values())] == [SLOTS // 4] * 4
            assert (await service.status())["running_instances"] == 4
            await scale(service, 2)
            assert pods.stopped == [(3, 0), (2, 0)]
            assert await client.mget(KEYS) == list(KEYS.values())
            assert len(pods.nodes[0].topology().nodes) == 2

            # A pod that is rescheduled comes back empty, with a new ID.
            lost = pods.nodes[1]
            lost.stop()
            (tmp_path / "pod1" / "nodes.conf").unlink()
            lost.start()
            await until(lambda: lost.topology().myself.slot_count == SLOTS // 2)
            nodes = pods.nodes.values()
            await until(lambda: all(b"state:ok" in n.call("CLUSTER", "INFO") for n in nodes))
            await service.fleet.refresh()
            await client.mset(KEYS)
            assert_consistent(lost)
    finally:
        for node in pods.nodes.values():
            node.stop()


class Managed(Provisioner):
    reshards = True

    def __init__(self, cluster):
        self.nodes, self.calls = cluster.nodes, []

    async def open(self):
        return []

    async def reshard(self, count):
        used = [int(n.client().info("memory")["used_memory"]) for n in self.nodes]
        self.calls.append((count, used))
        await reshard(self.nodes, count)

    async def start(self, shard):
        raise AssertionError

    stop = start

    async def close(self):
        pass


async def test_a_service_is_asked_once_there_is_room(start_cluster, tmp_path, monkeypatch):  # noqa: F811
    cluster = start_cluster(2, options=("--maxmemory", 16 * MB), timeout_ms=15_000)
    managed = Managed(cluster)
    monkeypatch.setattr(modes, "make_provisioner", lambda *_: managed)
    async with serving(tmp_path, [cluster.nodes[0].endpoint]) as (service, client):
        hot = await fill(client, 16 * MB)
        await scale(service, 1)
        ((count, (kept_bytes, leaving_bytes)),) = managed.calls
        assert count == 1
        assert 16 * MB - kept_bytes >= 1.5 * (leaving_bytes - 1.2 * MB)
        assert await client.exists(*hot) == len(hot)
        assert (await service.status())["running_instances"] == 1
