"""The handlers that a cluster needs in place of the usual ones."""

from functools import partial

from ebb_proxy.cluster import blocking, keyspace, transactions, watch
from ebb_proxy.cluster.fleet import ClusterFleet
from ebb_proxy.cluster.pubsub import ClusterSubscriber
from ebb_proxy.commands.command import Command
from ebb_proxy.handlers.blocking import blocking as usual_blocking
from ebb_proxy.handlers.plan import Handler
from ebb_proxy.handlers.pubsub import subscription
from ebb_proxy.handlers.registry import HANDLERS
from ebb_proxy.handlers.transactions import exec_

# Their channels belong to slots, and clients that know nothing of clusters have no use for that.
_SHARDED_PUBSUB = (b"spublish", b"ssubscribe", b"sunsubscribe")


def handlers_for(fleet: ClusterFleet) -> dict[str, Handler]:
    return HANDLERS | {
        "exec": partial(exec_, run=partial(transactions.execute, fleet)),
        "name_keys": partial(transactions.name_keys, fleet),
        "watch": partial(watch.watch, fleet),
        "blocking": partial(usual_blocking, block=partial(blocking.block, fleet)),
        "subscription": partial(subscription, kind=ClusterSubscriber),
        "scan": partial(keyspace.scan, fleet),
        "flush": partial(keyspace.flush, fleet),
    }


def adapt_commands(commands: dict[bytes, Command]) -> None:
    # Valkey 9.1 runs MSETEX on any node, and would leave its values where no read finds them.
    if (row := commands.get(b"msetex")) is not None:
        commands[row.name] = Command(
            row.name, row.arity, row.group, row.key_specs, row.effect, "", "name_keys", row.grows
        )
    for name in commands.keys() & _SHARDED_PUBSUB:
        commands[name] = Command(name, commands[name].arity, "refused", handler="refuse")
