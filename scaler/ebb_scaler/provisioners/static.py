"""The user's own servers. Nothing here contacts them: the proxy connects, and reconnects."""

from pathlib import Path

from ebb_scaler.provisioners.base import Instance, Provisioner, ProvisionError
from ebb_scaler.provisioners.urls import parse_urls
from ebb_scaler.settings import PoolSettings


class StaticProvisioner(Provisioner):
    owns_instances = False

    def __init__(self, pool: PoolSettings, state_dir: Path) -> None:
        self._endpoints = parse_urls(url.get_secret_value() for url in pool.addresses)

    async def open(self) -> list[Instance]:
        return [Instance(shard, str(each), each) for shard, each in enumerate(self._endpoints)]

    async def start(self, shard: int) -> Instance:
        raise ProvisionError("A static pool cannot start instances. Add them to pool.addresses.")

    async def stop(self, instance: Instance) -> None:
        """The server is the user's, so it runs on."""

    async def close(self) -> None:
        """Nothing was taken."""
