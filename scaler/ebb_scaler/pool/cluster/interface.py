"""What the scaler needs from a proxy whose backend is a Redis Cluster."""

from typing import Protocol

from ebb_scaler.backend.interface import DataPath
from ebb_scaler.backend.topology import Topology


class ClusterPath(DataPath, Protocol):
    """It follows the cluster by itself.

    `shards` has every primary, but for failed ones without slots, and each is named "host:port".
    Shard numbers are this process's own, and stable: a promoted replica takes its primary's.
    """

    @property
    def topology(self) -> Topology:
        """The latest view that was heard."""

    async def refresh(self) -> None:
        """Ask the cluster now, and follow what it says. Raises BackendError."""
