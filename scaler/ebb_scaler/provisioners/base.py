"""What the scaler needs from any source of instances."""

import ssl
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from ebb_policy.errors import UserError


class ProvisionError(UserError):
    """An instance could not be started, found or stopped. The message is for the operator."""


@dataclass(frozen=True)
class Endpoint:
    """Where a server listens: a Unix socket if `path` is set, else TCP."""

    host: str = ""
    port: int = 0
    path: str = ""
    tls: bool = False
    username: str = ""
    password: str = field(default="", repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return self.path or f"{host}:{self.port}"


@dataclass(frozen=True)
class Instance:
    shard: int
    """Its number in the pool, from 0. The highest number leaves first."""
    name: str
    """Shown in logs and metrics, so it holds no secret."""
    endpoint: Endpoint


class Provisioner(ABC):
    owns_instances: bool = True
    """False if the servers are the user's: the pool is then fixed, and never reconfigured."""
    outlives_proxy: bool = True
    """Instances can survive a restart of ebbcache, so the slot map must be saved."""
    reshards: bool = False
    """The service moves a cluster's slots itself, so `reshard` stands in for `start` and `stop`."""
    timeout_s: float = 120.0
    """How long one call may take, unless `pool.provision_timeout` says otherwise."""
    server_tls: ssl.SSLContext | None = None
    """For a provisioner that talks to servers itself. None trusts the system's authorities."""

    @abstractmethod
    async def open(self) -> list[Instance]:
        """Get ready, and return the instances that already run, by shard number."""

    @abstractmethod
    async def start(self, shard: int) -> Instance:
        """Start an empty instance, and return once it answers. A failure leaves nothing behind."""

    @abstractmethod
    async def stop(self, instance: Instance) -> None:
        """Stop an instance. It is no error if it has already gone."""

    async def cluster_seeds(self) -> list[Endpoint]:
        """Where to find the Redis Cluster, if the pool is one. It changes nothing, and may be
        called without `open`."""
        return []

    async def reshard(self, count: int) -> None:
        """Give the cluster this many shards, and return once it has. Safe to call again."""
        raise NotImplementedError

    async def discard(self, shard: int) -> None:  # noqa: B027
        """End whatever a `start` that failed or was cancelled may have left running."""

    def age_s(self, instance: Instance) -> float:
        """How long an instance has been billed for, where that began before we met it."""
        return 0.0

    def is_gone(self, instance: Instance) -> bool:
        """Whether an instance is known to have ended, so that waiting for it is pointless."""
        return False

    @abstractmethod
    async def close(self) -> None:
        """Let go of what `open` took. Instances that cannot outlive ebbcache end here.

        It is also called where only `cluster_seeds` was.
        """
