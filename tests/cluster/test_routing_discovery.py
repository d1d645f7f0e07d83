"""Finding a cluster, and making one slot map of its nodes' views."""

import pytest
import trustme

from ebb_policy.slots import key_slot
from ebb_proxy.routing.cluster.slot_map import ClusterMap, next_map
from ebb_scaler.backend.endpoint import Endpoint
from ebb_scaler.backend.topology import parse_nodes
from ebb_scaler.provisioners.registry import make_provisioner
from ebb_scaler.settings import PoolSettings
from tests.cluster.rig import Cluster, ClusterNode
from tests.servers import free_port, need, wait_until


def view(**nodes):
    """Each node as its flags and its slots."""
    lines = []
    for name, text in nodes.items():
        flags, _, slots = text.partition(" ")
        lines.append(f"{name} {name}:1@2 {flags} - 0 0 1 connected {slots}")
    return parse_nodes("\n".join(lines).encode(), Endpoint("seed", 1))


def numbers(cluster_map):
    return {node.id: number for number, node in cluster_map.nodes.items()}


FIRST = view(b="master 100-16383", a="master 0-99", r="slave", spare="master")
START = next_map(ClusterMap(), FIRST, {})


def test_a_stale_view_cannot_move_a_slot_back():
    later = view(a="master 0-100", b="master 101-16383", spare="master")
    moved = next_map(START, FIRST, {"b": later})
    assert moved.owner_ids[100] == "a"
    assert next_map(moved, FIRST, {"a": later}).owner_ids[100] == "a"


@pytest.mark.parametrize("old_primary", ["master,fail", "slave"])
def test_a_promoted_replica_takes_its_primarys_number(old_primary):
    promoted = view(a=old_primary, b="master 100-16383", r="master 0-99", spare="master")
    assert numbers(START) == {"a": 0, "b": 1, "spare": 2}
    assert numbers(next_map(START, promoted, {})) == {"r": 0, "b": 1, "spare": 2}


def test_a_promotion_waits_until_the_old_primary_knows_of_it():
    promoted = view(a="slave", b="master 100-16383", r="master 0-99", spare="master")
    assert numbers(next_map(START, promoted, {"a": FIRST})) == numbers(START)


async def test_static_addresses_are_asked_unless_the_setting_decides(
    tmp_path, start_server, request
):
    node, plain = ClusterNode(tmp_path, password="secret"), start_server()
    request.addfinalizer(node.stop)
    gone = start_server()
    gone.stop()

    async def seeds(cluster, *servers):
        urls = [server.url for server in servers]
        pool = PoolSettings(provisioner="static", addresses=urls, cluster=cluster)
        return len(await make_provisioner(pool, tmp_path).cluster_seeds())

    assert [await seeds("auto", gone, node), await seeds("auto", plain)] == [2, 0]
    assert [await seeds(False, node), await seeds(True, gone), await seeds("auto", gone)] == [
        0,
        1,
        0,
    ]


def test_one_node_that_knows_no_address_of_its_own(tmp_path, start_proxy, request):
    """Serverless ElastiCache also shows one node, which refuses keys of two slots."""
    cluster = Cluster(tmp_path, primaries=1)
    request.addfinalizer(cluster.stop)
    client = start_proxy(pool={"provisioner": "static", "addresses": cluster.urls}).client()
    assert client.pipeline().mset({"a": 1, "b": 2}).mget("a", "b").execute() == [True, [b"1", b"2"]]
    assert sorted(client.scan_iter()) == [b"a", b"b"]


class TlsCluster(Cluster):
    def start_node(self):
        port = free_port()
        self._options = (*self._options, "--tls-port", port)
        node = super().start_node()
        node.tls_port = port
        return node


def test_redirects_by_host_name_keep_the_seeds_tls_and_password(tmp_path, start_proxy, request):
    ca, ca_file, pem = trustme.CA(), tmp_path / "ca", tmp_path / "pem"
    ca.cert_pem.write_to_path(ca_file)
    ca.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(pem)
    options = ["--tls-cluster", "yes", "--tls-auth-clients", "no", "--tls-ca-cert-file", ca_file]
    options += ["--tls-cert-file", pem, "--tls-key-file", pem]
    options += ["--cluster-announce-hostname", "localhost"]
    options += ["--cluster-preferred-endpoint-type", "hostname"]
    cluster = TlsCluster(tmp_path, 2, options=options, password="pw", binary=need("redis-server"))
    request.addfinalizer(cluster.stop)
    seed, other = cluster.nodes
    wait_until(lambda: seed.call("CLUSTER", "NODES").count(b",localhost") == 2)
    client = start_proxy(
        *("--role", "proxy"),
        pool={"provisioner": "static", "addresses": [f"rediss://:pw@localhost:{seed.tls_port}"]},
        tls={"backend_ca_file": str(ca_file)},
    ).client()
    assert cluster.begin_move(key_slot(b"b"), other) is seed
    assert client.set("b", 1)
    assert other.call("CLUSTER", "COUNTKEYSINSLOT", key_slot(b"b")) == 1
