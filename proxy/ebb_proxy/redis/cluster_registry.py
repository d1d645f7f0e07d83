"""The handlers that a cluster needs in place of the usual ones."""

from functools import partial

from ebb_proxy.commands.command import Command
from ebb_proxy.redis.handlers.blocking import blocking as usual_blocking
from ebb_proxy.redis.handlers.cluster import blocking, keyspace, transactions, watch
from ebb_proxy.redis.handlers.cluster.pubsub import ClusterSubscriber
from ebb_proxy.redis.handlers.pubsub import subscription
from ebb_proxy.redis.handlers.transactions.queue import exec_
from ebb_proxy.redis.registry import Handlers
from ebb_proxy.redis.state.server import ServerState
from ebb_proxy.routing.cluster.fleet import ClusterFleet

# Their channels belong to slots, and clients that know nothing of clusters have no use for that.
_SHARDED_PUBSUB = (b"spublish", b"ssubscribe", b"sunsubscribe")


class ClusterHandlers(Handlers):
    def __init__(self, fleet: ClusterFleet) -> None:
        super().__init__()
        self.by_name |= {
            "exec": partial(exec_, run=partial(transactions.execute, fleet)),
            "name_keys": partial(transactions.name_keys, fleet),
            "watch": partial(watch.watch, fleet),
            "blocking": partial(usual_blocking, block=partial(blocking.block, fleet)),
            "subscription": partial(subscription, kind=ClusterSubscriber),
            "scan": partial(keyspace.scan, fleet),
            "flush": partial(keyspace.flush, fleet),
        }

    def adapt(self, server: ServerState) -> None:
        server.why_one_database = "a Redis Cluster has only database 0"
        commands = server.vocabulary.commands
        # Valkey 9.1 runs MSETEX on any node, and would leave its values where no read finds them.
        if (row := commands.get(b"msetex")) is not None:
            commands[row.name] = Command(
                row.name,
                row.arity,
                row.group,
                row.key_specs,
                row.effect,
                "",
                "name_keys",
                row.grows,
            )
        for name in commands.keys() & _SHARDED_PUBSUB:
            commands[name] = Command(name, commands[name].arity, "refused", handler="refuse")
