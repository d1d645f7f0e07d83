"""Chooses the data path that suits the pool."""

import asyncio
import time
from collections.abc import Sequence

from ebb_policy.errors import UserError
from ebb_proxy.accesses.recorder import Recorder
from ebb_proxy.backends.links import LinkOptions
from ebb_proxy.routing.cluster.fleet import ClusterFleet
from ebb_proxy.routing.fleet import Fleet
from ebb_proxy.server.tls import backend_context
from ebb_scaler.backend.endpoint import Endpoint
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.backend.urls import parse_urls
from ebb_scaler.provisioners.registry import make_provisioner
from ebb_scaler.settings import PoolSettings
from ebbcache.config.settings import Settings

_JOIN_S = 30.0
_JOIN_RETRY_S = 1.0


async def find_seeds(settings: Settings) -> list[Endpoint]:
    """Nodes of the Redis Cluster, if the pool is one."""
    provisioner = make_provisioner(settings.pool, settings.state_dir)
    if settings.pool.provisioner != "local":
        provisioner.server_tls = backend_context(settings.tls)
    try:
        return await provisioner.cluster_seeds()
    finally:
        await provisioner.close()


def make_fleet(
    recorder: Recorder, link_options: LinkOptions, sharded: bool, seeds: Sequence[Endpoint]
) -> Fleet:
    return ClusterFleet(recorder, link_options) if seeds else Fleet(recorder, link_options, sharded)


def reseed(fleet: Fleet, pool: PoolSettings) -> None:
    """After a reload, which may have changed a password."""
    if isinstance(fleet, ClusterFleet) and pool.provisioner == "static":
        fleet.seeds = parse_urls(url.get_secret_value() for url in pool.addresses)


async def connect_fleet(fleet: Fleet, seeds: Sequence[Endpoint]) -> None:
    """A standalone pool is connected by its scaler, which owns the slot map."""
    deadline_s = time.monotonic() + _JOIN_S
    while isinstance(fleet, ClusterFleet):
        try:
            await fleet.join(seeds)
            return
        except BackendError as error:
            if time.monotonic() > deadline_s or "cluster support disabled" in str(error):
                raise UserError(f"Cannot use the Redis Cluster at {seeds[0]}: {error}") from None
        await asyncio.sleep(_JOIN_RETRY_S)
