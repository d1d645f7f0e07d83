"""A real Redis Cluster on loopback."""

from contextlib import contextmanager
from pathlib import Path

from ebb_scaler.backend.endpoint import Endpoint
from ebb_scaler.backend.topology import parse_nodes
from tests.servers import Server, free_port, wait_until

SLOTS = 16384


class ClusterNode(Server):
    def __init__(self, folder, *options, password=None, timeout_ms=1500, binary=None):
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.bus_port = free_port()
        options = (
            *("--cluster-enabled", "yes", "--cluster-port", self.bus_port),
            *("--cluster-node-timeout", timeout_ms, "--cluster-allow-replica-migration", "no"),
            *("--cluster-replica-validity-factor", 0, "--repl-diskless-sync-delay", 0),
            *(("--requirepass", password, "--masterauth", password) if password else ()),
            *options,
        )
        super().__init__(folder, *options, binary=binary)
        self.password = password
        self.endpoint = Endpoint("127.0.0.1", self.port, password=password or "")
        if password:
            self.url = f"redis://:{password}@127.0.0.1:{self.port}"
        self._control = self.client(password=password, protocol=2)
        self._control.response_callbacks.clear()
        self.id = self.call("CLUSTER", "MYID").decode()

    def call(self, *command):
        """The reply as it came, apart from errors, which are raised."""
        return self._control.execute_command(*command)

    @property
    def alive(self):
        return self.process.poll() is None

    def topology(self):
        return parse_nodes(self.call("CLUSTER", "NODES"), self.endpoint)

    @contextmanager
    def keeping_its_keys(self):
        """A reshard that needs them cannot end meanwhile, however late the test is."""
        self.call("ACL", "SETUSER", "default", "-migrate")
        try:
            yield
        finally:
            self.call("ACL", "SETUSER", "default", "+migrate")


class Cluster:
    """`replicas` of the primaries get one each. `spares` are members without slots.

    `start_node` gives a server that has not met the cluster. Keywords go to ClusterNode.
    """

    def __init__(self, folder, primaries=3, replicas=0, spares=0, options=(), **keywords):
        self._folder, self._options, self._keywords = Path(folder), options, keywords
        self.nodes = []
        try:
            self.primaries = [self.start_node() for _ in range(primaries)]
            self.replicas = [self.start_node() for _ in range(replicas)]
            self.spares = [self.start_node() for _ in range(spares)]
            self._form()
        except BaseException:
            self.stop()
            raise

    def start_node(self):
        folder = self._folder / f"node{len(self.nodes)}"
        self.nodes.append(ClusterNode(folder, *self._options, **self._keywords))
        return self.nodes[-1]

    def _form(self):
        count = len(self.primaries)
        for index, node in enumerate(self.primaries):
            first, end = index * SLOTS // count, (index + 1) * SLOTS // count
            node.call("CLUSTER", "ADDSLOTSRANGE", first, end - 1)
        for index, node in enumerate(self.nodes):
            node.call("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
        for index, node in enumerate(self.nodes):
            for other in self.nodes[:index]:
                node.call("CLUSTER", "MEET", "127.0.0.1", other.port, other.bus_port)
        wait_until(lambda: all(len(n.topology().nodes) == len(self.nodes) for n in self.nodes))
        for replica, primary in zip(self.replicas, self.primaries, strict=False):
            replica.call("CLUSTER", "REPLICATE", primary.id)
        wait_until(lambda: all(b"link_status:up" in n.call("INFO") for n in self.replicas))
        voters = len(self.nodes) - len(self.replicas)
        wait_until(lambda: all(len(n.topology().primaries) == voters for n in self.nodes))
        self.wait_until_ok()

    @property
    def live(self):
        return [node for node in self.nodes if node.alive]

    @property
    def fault(self):
        return next(filter(None, (node.fault for node in self.nodes)), None)

    @property
    def urls(self):
        return [node.url for node in self.primaries]

    def wait_until_ok(self):
        wait_until(lambda: all(b"state:ok" in n.call("CLUSTER", "INFO") for n in self.live))

    def owner(self, slot):
        return next(n for n in self.live if any(slot in r for r in n.topology().myself.ranges))

    def agrees_on(self, slot, owner):
        views = (node.topology().node(owner.id) for node in self.live)
        return all(any(slot in each for each in view.ranges) for view in views)

    def begin_move(self, slot, target):
        """Returns the source."""
        source = self.owner(slot)
        target.call("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id)
        source.call("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id)
        return source

    def move_keys(self, source, target, *keys):
        auth = ("AUTH", target.password) if target.password else ()
        source.call("MIGRATE", "127.0.0.1", target.port, "", 0, 10_000, *auth, "KEYS", *keys)

    def finish_move(self, slot, source, target, batch=100):
        while keys := source.call("CLUSTER", "GETKEYSINSLOT", slot, batch):
            self.move_keys(source, target, *keys)
        for node in (target, source):
            node.call("CLUSTER", "SETSLOT", slot, "NODE", target.id)

    def move(self, slot, target, batch=100):
        if self.owner(slot) is not target:
            self.finish_move(slot, self.begin_move(slot, target), target, batch)

    def stop(self):
        for node in self.nodes:
            node.stop()
