"""One node's view of a Redis Cluster, from its reply to CLUSTER NODES."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from ebb_scaler.backend.endpoint import Endpoint


@dataclass(frozen=True)
class Node:
    id: str
    endpoint: Endpoint
    flags: frozenset[str]
    primary_id: str = ""
    """Whose replica it is."""
    ip: str = ""
    """As the other nodes know it. Empty until it has met one."""
    bus_port: int = 0
    config_epoch: int = 0
    ranges: tuple[range, ...] = ()
    importing: Mapping[int, str] = field(default_factory=dict)
    """From slot to its source's ID. A node reports this, and `migrating`, only of itself."""
    migrating: Mapping[int, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return str(self.endpoint)

    @property
    def is_primary(self) -> bool:
        return "master" in self.flags

    @property
    def failed(self) -> bool:
        """The cluster agrees that it is down."""
        return "fail" in self.flags

    @property
    def slots(self) -> Iterator[int]:
        return (slot for each in self.ranges for slot in each)

    @property
    def slot_count(self) -> int:
        return sum(map(len, self.ranges))


@dataclass(frozen=True)
class Topology:
    nodes: tuple[Node, ...] = ()

    @property
    def primaries(self) -> list[Node]:
        """With slots or without, and failed or not."""
        return [node for node in self.nodes if node.is_primary]

    @property
    def myself(self) -> Node:
        return next(node for node in self.nodes if "myself" in node.flags)

    def node(self, node_id: str) -> Node | None:
        return next((node for node in self.nodes if node.id == node_id), None)

    def replicas_of(self, primary: Node) -> list[Node]:
        return [node for node in self.nodes if node.primary_id == primary.id]


def parse_address(address: str, asked: Endpoint) -> Endpoint:
    """A `host:port` that a node gave. TLS and passwords are those of the node that was asked."""
    host, _, port = address.rpartition(":")
    host = host.strip("[]")
    return replace(asked, host=asked.host if host in ("", "?") else host, port=int(port), path="")


def parse_nodes(text: bytes, asked: Endpoint) -> Topology:
    """Nodes that are still shaking hands, or have no address, are left out."""
    try:
        nodes = [_parse_node(line, asked) for line in text.decode().splitlines() if line]
    except (ValueError, IndexError) as error:
        raise ValueError(f"{asked} gave a malformed reply to CLUSTER NODES: {error}") from None
    return Topology(tuple(node for node in nodes if not node.flags & {"handshake", "noaddr"}))


def _parse_node(line: str, asked: Endpoint) -> Node:
    node_id, addresses, flags, primary_id, _, _, epoch, _, *slots = line.split()
    address, _, rest = addresses.partition(",")
    address, _, bus_port = address.partition("@")
    endpoint = parse_address(address, asked)
    # A certificate is made out to the name, if the node has one.
    hostname = rest.partition(",")[0]
    ranges: list[range] = []
    importing: dict[int, str] = {}
    migrating: dict[int, str] = {}
    for entry in slots:
        if entry.startswith("["):
            slot, arrow, other = entry.strip("[]").split("-", 2)
            (migrating if arrow == ">" else importing)[int(slot)] = other
        else:
            first, _, last = entry.partition("-")
            ranges.append(range(int(first), int(last or first) + 1))
    return Node(
        node_id,
        replace(endpoint, host=hostname) if hostname else endpoint,
        frozenset(flags.split(",")),
        "" if primary_id == "-" else primary_id,
        address.rpartition(":")[0].strip("[]"),
        int(bus_port or 0),
        int(epoch),
        tuple(ranges),
        importing,
        migrating,
    )
