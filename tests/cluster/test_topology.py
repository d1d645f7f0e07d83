import pytest

from ebb_scaler.backend.endpoint import Endpoint
from ebb_scaler.backend.topology import parse_address, parse_nodes

ASKED = Endpoint("seed.example", 6379, tls=True, username="app", password="secret")
NODES = b"""\
a :6379@16379 myself,master - 0 0 3 connected 0-99 200 [7->-b] [300-<-b]
b 10.0.0.2:6379@16379,b.example,shard-id=x master,fail - 0 0 2 disconnected 100-199 201-16383
c fd00::3:7000@17000,,tls-port=0 slave b 0 0 2 connected
d 10.0.0.4:6379@16379 handshake - 0 0 0 connected
"""


def test_roles_slots_and_moves_are_read():
    topology = parse_nodes(NODES, ASKED)
    a, b, c = topology.nodes
    assert (topology.myself, topology.primaries, topology.replicas_of(b)) == (a, [a, b], [c])
    assert list(a.slots) == [*range(100), 200]
    assert (a.migrating, a.importing) == ({7: "b"}, {300: "b"})
    assert [node.failed for node in topology.nodes] == [False, True, False]
    assert [node.name for node in topology.nodes] == [
        "seed.example:6379",
        "b.example:6379",
        "[fd00::3]:7000",
    ]


@pytest.mark.parametrize(
    ("address", "host"),
    [("::1:7", "::1"), ("[::1]:7", "::1"), (":7", "seed.example"), ("n.example:7", "n.example")],
)
def test_an_address_takes_tls_and_password_from_the_node_that_gave_it(address, host):
    assert parse_address(address, ASKED) == Endpoint(host, 7, "", True, "app", "secret")


def test_a_malformed_reply_names_its_node():
    with pytest.raises(ValueError, match=r"seed\.example:6379 gave a malformed reply"):
        parse_nodes(b"a b c\n", ASKED)
