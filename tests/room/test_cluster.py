"""The same order over a Redis Cluster, with the scaler in another process."""

import pytest
import redis

from tests.cluster.test_many_proxies import deploy, serving  # noqa: F401
from tests.room.fill import KEEP, MB, bystanders_stand, losses, make_bystanders, settled, write
from tests.servers import wait_until


def nodes(policy, **more):
    options = ("--maxmemory", 16 * MB, "--maxmemory-policy", policy)
    return {"options": options, "timeout_ms": 15_000, **more}


@pytest.mark.parametrize("policy", ["allkeys-lru", "noeviction"])
def test_a_cluster_grows_for_keep_keys_and_will_not_shrink_under_them(deploy, policy):  # noqa: F811
    cluster, (scaler, proxy) = deploy(
        ["scaler", "proxy"], nodes(policy, primaries=1, spares=2), pool__reshard=True, classes=KEEP
    )
    client, kept = proxy.client(), []
    make_bystanders(client)
    # A node takes seconds to join, so some writes are refused meanwhile.
    for step in range(12):
        kept += write(client, f"keep:{step}:{{}}", 2 * MB)
        settled(scaler)
    assert client.exists(*kept) == len(kept) > 2000 and bystanders_stand(client)
    assert serving(cluster) >= 2 and not losses(scaler)
    with pytest.raises(redis.ResponseError, match="may not be evicted"):
        client.execute_command("EBB", "SCALE", 1)


def test_a_full_cluster_refuses_writes_before_its_nodes_evict_keep_keys(deploy):  # noqa: F811
    cluster, (scaler, proxy) = deploy(
        ["scaler", "proxy"], nodes("allkeys-lru", primaries=2), classes=KEEP
    )
    client = proxy.client()
    kept = write(client, "keep:{}", 36 * MB)
    assert 2200 < client.exists(*kept) == len(kept) < 3600
    assert not any(node.client().info("stats")["evicted_keys"] for node in cluster.live)
    assert proxy.metrics()["ebbcache_refused_writes_total"] == 3600 - len(kept)
    assert not losses(scaler)


def test_a_scaler_takes_the_lease_on_a_full_node_and_makes_room(deploy, start_proxy):  # noqa: F811
    cluster, _ = deploy([], nodes("noeviction", primaries=1))
    node = cluster.primaries[0].client()
    write(node, "page:{}", 12 * MB)
    node.config_set("maxmemory", 10 * MB)
    proxy = start_proxy(
        pool__provisioner="static", pool__addresses=cluster.urls, pool__may_evict=True
    )
    wait_until(lambda: node.info("memory")["used_memory"] < 10 * MB)
    assert proxy.client().set("page", "value")
