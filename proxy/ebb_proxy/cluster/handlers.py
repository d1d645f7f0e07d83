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
        "watch": partial(watch.watch, fleet),
        "blocking": partial(usual_blocking, block=partial(blocking.block, fleet)),
        "subscription": partial(subscription, kind=ClusterSubscriber),
        "scan": partial(keyspace.scan, fleet),
        "flush": partial(keyspace.flush, fleet),
    }


def refuse_sharded_pubsub(commands: dict[bytes, Command]) -> None:
    for name in commands.keys() & _SHARDED_PUBSUB:
        commands[name] = Command(name, commands[name].arity, "refused", handler="refuse")
