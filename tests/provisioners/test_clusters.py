"""`serve` over each form of cluster, with real servers behind the faked services."""

import trustme

from ebb_scaler.pool.cluster.bootstrap import Bootstrap
from ebb_scaler.provisioners.registry import make_provisioner
from ebb_scaler.settings import PoolSettings
from tests.cluster.rig import Cluster
from tests.provisioners.fake_aws import BLOCKED, renamed_away
from tests.provisioners.loopback import call
from tests.servers import free_port, need, wait_until

VALUES = {f"key{number}": b"%d" % number for number in range(300)}
SERVERLESS = [
    *BLOCKED,
    "INFO",
    "KEYS",
    "OBJECT",
    "MEMORY",
    "CLIENT",
    "FUNCTION",
    "FCALL",
    "PSUBSCRIBE",
]


def test_a_statefulset_is_formed_into_a_cluster_and_resharded(kubernetes, start_proxy):
    kubernetes.cluster = True
    proxy = start_proxy(pool=kubernetes.pool() | {"cluster": True, "min_instances": 2})
    proxy.client().mset(VALUES)
    for count in (3, 2):
        proxy.scale(count)
        assert kubernetes.replicas == count
        assert proxy.client().mget(list(VALUES)) == list(VALUES.values())
    proxy.stop()


async def test_observe_mode_forms_a_new_cluster_but_mends_none(kubernetes, tmp_path):
    kubernetes.cluster = True
    pool = PoolSettings(**kubernetes.pool() | {"cluster": True})

    async def open_once():
        provisioner = make_provisioner(pool, tmp_path)
        bootstrap = Bootstrap(provisioner, pool, lambda: None, observes=True)
        try:
            await bootstrap.open()
            return (await provisioner.open())[0]
        finally:
            await bootstrap.close()

    call(await open_once(), "CLUSTER", "DELSLOTS", 0)
    assert b"slots_assigned:16383" in call(await open_once(), "CLUSTER", "INFO")


def test_a_cluster_mode_group_is_resharded_by_aws(aws, start_proxy, tmp_path):
    cluster = Cluster(tmp_path, primaries=1, spares=1, options=renamed_away(["CONFIG"]))
    try:
        aws.mode = "cluster"
        group = aws.add_group("shop", tag="shop", ClusterMode="enabled", NumNodeGroups=2)
        aws.point("shop", cluster.nodes[0].port)
        shards, group.node_groups = group.node_groups, group.node_groups[:1]

        def reshard(call):
            count = int(call["NodeGroupCount"])
            for slot in range(100):
                cluster.move(slot, cluster.nodes[count - 1])
            group.node_groups = shards[:count]
            return ""

        aws.answers["ModifyReplicationGroupShardConfiguration"] = reshard
        proxy = start_proxy(pool=aws.pool(mode="cluster"))
        proxy.client().mset(VALUES)
        for count in (2, 1):
            proxy.scale(count)
            assert len(group.node_groups) == count
            assert proxy.client().mget(list(VALUES)) == list(VALUES.values())
        proxy.stop()
    finally:
        cluster.stop()


def test_a_serverless_cache_loses_keys_not_worth_their_rent(
    aws, start_server, start_proxy, tmp_path
):
    authority, pem, ca = trustme.CA(), tmp_path / "node.pem", tmp_path / "ca.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    port = free_port()
    server = start_server(
        *("--cluster-enabled", "yes", "--cluster-port", free_port(), "--tls-cluster", "yes"),
        *("--tls-port", port, "--tls-cert-file", pem, "--tls-key-file", pem),
        *("--tls-ca-cert-file", ca, "--tls-auth-clients", "no", *renamed_away(SERVERLESS)),
        binary=need("redis-server"),  # the bundled server has no TLS
    )
    direct = server.wire()
    direct.call("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    wait_until(lambda: b"state:ok" in direct.call("CLUSTER", "INFO"))
    direct.call("SET", "earlier", "x" * 10_000)
    direct.call("SET", "counter", 7)
    aws.mode = "serverless"
    aws.answers["DescribeServerlessCaches"] = lambda call: (
        "<ServerlessCaches><member><ARN>serverlesscache:shop</ARN><Status>available</Status>"
        f"<Endpoint><Address>127.0.0.1</Address><Port>{port}</Port></Endpoint>"
        "</member></ServerlessCaches>"
    )
    aws.answers["ListTagsForResource"] = lambda call: (
        "<TagList><Tag><Key>ebbcache:pool</Key><Value>shop</Value></Tag></TagList>"
    )
    proxy = start_proxy(
        pool=aws.pool(mode="serverless") | {"instance_memory": "1GB"},
        tls__backend_ca_file=str(ca),
        clock="replay",
    )
    client, wire = proxy.client(), proxy.wire()
    assert wire.call("EBB", "CLOCK", 0) == b"+OK\r\n"
    client.mset({f"key{number}": b"x" * 10_000 for number in range(20)})
    client.rpush("list", "a", "b")
    assert client.get("key0") == b"x" * 10_000
    assert client.blpop("list", 1) == (b"list", b"a")
    assert wire.call("KEYS", "*").startswith(b"-ERR")
    assert wire.call("EBB", "CLOCK", 7 * 86400) == b"+OK\r\n"
    wait_until(lambda: set(client.scan_iter()) == {b"list", b"counter"})
    assert proxy.status()["proxy"]["faults"] == 0
    proxy.stop()
