"""What the scaler needs from a proxy whose backend is a Redis Cluster."""

from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

from ebb_scaler.backend.endpoint import Endpoint
from ebb_scaler.backend.interface import DataPath
from ebb_scaler.backend.topology import Topology


@runtime_checkable
class ClusterPath(DataPath, Protocol):
    """It follows the cluster by itself, so nobody else attaches, detaches or reassigns.

    `shards` has every primary, but for failed ones without slots, and each is named "host:port".
    Shard numbers are this process's own, and stable: a promoted replica takes its primary's.
    """

    on_topology: Callable[[], None]
    """Called after `owners` or `shards` changed."""

    @property
    def topology(self) -> Topology:
        """The latest view that was heard."""

    async def join(self, seeds: Sequence[Endpoint]) -> None:
        """Find the cluster and start to follow it. Raises BackendError."""

    async def refresh(self) -> None:
        """Ask the cluster now, and follow what it says. Raises BackendError."""
