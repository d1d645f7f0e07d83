"""The pods of a StatefulSet. Shard N is the pod with ordinal N.

A StatefulSet can lose only its highest ordinals, so it is kept just large enough for the highest
shard in use. To stop a pod below that one is to delete it, and an empty one takes its place.
"""

import asyncio
import contextlib
import logging
from pathlib import Path

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, RedisError
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import TimeoutError as RedisTimeoutError

from ebb_scaler.backend.endpoint import Endpoint, Instance
from ebb_scaler.provisioners.base import Provisioner, ProvisionError
from ebb_scaler.provisioners.kubernetes.api import Api, ApiError, Resource
from ebb_scaler.provisioners.saved_map import kept_of
from ebb_scaler.settings import PoolSettings

# Waiting would not help with these. It may help a pod that cannot be scheduled yet.
_HOPELESS = (
    "ImagePullBackOff",
    "InvalidImageName",
    "CrashLoopBackOff",
    "CreateContainerConfigError",
)

log = logging.getLogger(__name__)


class KubernetesProvisioner(Provisioner):
    # Enough for the cluster to add a machine, and for that to pull the image.
    timeout_s = 600.0

    def __init__(self, pool: PoolSettings, state_dir: Path) -> None:
        self._pool = pool
        self._settings = settings = pool.kubernetes
        if settings.statefulset is None:
            raise ProvisionError(
                "pool.provisioner is kubernetes, so set pool.kubernetes.statefulset."
            )
        self._api = Api(settings, settings.statefulset)
        self._state_dir = state_dir
        self._cluster = pool.cluster is True
        self._in_use: set[int] = set()
        self._replicas = 0
        self._scaling = asyncio.Lock()

    async def open(self) -> list[Instance]:
        """A pod that is not ready counts too: it may come back with its keys."""
        found = await self._survey()
        self._replicas, self._in_use = len(found), set(range(len(found)))
        return found

    async def cluster_seeds(self) -> list[Endpoint]:
        """By name alone, so that a proxy needs no access to the API."""
        count = min(max(self._pool.min_instances, 3), self._pool.max_instances)
        return [self._instance(shard).endpoint for shard in range(count)] if self._cluster else []

    async def start(self, shard: int) -> Instance:
        instance = self._instance(shard)
        try:
            async with self._scaling:
                self._in_use.add(shard)
                if await self._read_replicas() <= shard:
                    await self._scale(shard + 1)
            await self._await_ready(instance)
        except ProvisionError:
            with contextlib.suppress(ProvisionError):  # `discard` is called again
                await self.discard(shard)
            raise
        return instance

    async def stop(self, instance: Instance) -> None:
        uid = await self._release(instance)
        # Until it has gone it may answer. That lasts as long as its machine is out of touch.
        while uid and (pod := await self._poll(instance)) and pod["metadata"]["uid"] == uid:
            await asyncio.sleep(self._settings.poll_interval)

    async def discard(self, shard: int) -> None:
        await self._release(self._instance(shard))

    async def close(self) -> None:
        """The pods run on, so that their keys outlive a restart of ebbcache."""
        await self._api.close()

    async def plan(self, count: int | None) -> list[str]:
        found, pool = await self._survey(), self._pool
        kept, loss = found, ""
        if not self._cluster:
            kept, loss = await asyncio.to_thread(kept_of, found, self._state_dir)
        count = count or min(max(len(kept), pool.min_instances), pool.max_instances)
        lines = [loss] if loss else []
        for instance in map(self._instance, range(count)):
            lines.append(f"{'Keep' if instance in kept else 'Start'} {instance.name}")
        lines += [f"Drain and stop {each.name}" for each in kept[::-1] if each.shard >= count]
        return [*lines, f"Replicas: {len(found)} now, {count} afterwards"]

    async def _survey(self) -> list[Instance]:
        return [self._instance(shard) for shard in range(await self._api.replicas())]

    def _instance(self, shard: int) -> Instance:
        settings = self._settings
        host = settings.host.format(
            statefulset=settings.statefulset, ordinal=shard, namespace=settings.namespace
        )
        password = settings.password.get_secret_value() if settings.password else ""
        endpoint = Endpoint(host, settings.port, password=password)
        return Instance(shard, f"{settings.statefulset}-{shard}", endpoint)

    async def _read_replicas(self) -> int:
        replicas = await self._api.replicas()
        if self._cluster:
            # A pod that another scaler has added may own slots.
            self._in_use.update(range(self._replicas, replicas))
        self._replicas = replicas
        return replicas

    async def _scale(self, replicas: int) -> None:
        # Noted first, since a call that times out may still have happened.
        self._replicas = max(self._replicas, replicas)
        await self._api.scale(replicas)
        self._replicas = replicas

    async def _release(self, instance: Instance) -> str | None:
        """Have a pod end, and return its UID if there was one."""
        async with self._scaling:
            replicas = await self._read_replicas()
            self._in_use.discard(instance.shard)
            pod = await self._api.pod(instance.name)
            needed = max(self._in_use, default=-1) + 1
            if needed < replicas:
                await self._scale(needed)
            if pod is None:
                return None
            # Even if it was scaled away: a quick start could else find it still running.
            uid: str = pod["metadata"]["uid"]
            await self._api.delete_pod(instance.name, uid)
            return uid

    async def _poll(self, instance: Instance) -> Resource | None:
        while True:
            try:
                return await self._api.pod(instance.name)
            except ApiError as error:
                if not error.passing:
                    raise
                log.warning("%s Asking again", error)
            await asyncio.sleep(self._settings.poll_interval)

    async def _await_ready(self, instance: Instance) -> None:
        told = ""
        while True:
            # The name is looked up only for a ready pod, since DNS remembers a failure.
            obstacle = _obstacle(await self._poll(instance)) or await self._prepare(instance)
            if not obstacle:
                return
            if obstacle in _HOPELESS:
                raise ProvisionError(f"The pod {instance.name} cannot start: {obstacle}.")
            if obstacle != told:
                log.info("Waiting for %s: %s", instance.name, told := obstacle)
            await asyncio.sleep(self._settings.poll_interval)

    async def _prepare(self, instance: Instance) -> str:
        """Returns why the server does not answer yet, if it does not."""
        at = instance.endpoint
        server = Redis(
            host=at.host,
            port=at.port,
            password=at.password or None,
            protocol=2,
            retry=Retry(NoBackoff(), 0),
            socket_timeout=self._settings.timeout,
            socket_connect_timeout=self._settings.timeout,
        )
        try:
            async with server:
                if bool((await server.info("cluster")).get("cluster_enabled")) != self._cluster:
                    raise ProvisionError(
                        f"{instance.name} has cluster mode {'off' if self._cluster else 'on'}, "
                        "which pool.cluster must match."
                    )
                # It may have loaded a snapshot. A cluster's node may be a member, with live keys.
                if not self._cluster:
                    await server.flushall()
        except AuthenticationError:
            raise ProvisionError(f"{instance.name} refuses pool.kubernetes.password.") from None
        except (RedisConnectionError, RedisTimeoutError):
            return f"nothing answers at {at}"
        except RedisError as error:
            raise ProvisionError(f"The server at {at} cannot be set up: {error}") from None
        return ""


def _obstacle(pod: Resource | None) -> str:
    """Why a pod is not ready, or nothing if it is."""
    if pod is None:
        return "its pod does not exist yet"
    if pod["metadata"].get("deletionTimestamp"):
        return "its last pod is still ending"
    status = pod.get("status", {})
    conditions = {each["type"]: each for each in status.get("conditions", ())}
    if conditions.get("Ready", {}).get("status") == "True":
        return ""
    states = [each.get("state", {}) for each in status.get("containerStatuses", ())]
    reasons = [state.get("waiting", {}).get("reason") for state in states]
    reasons.append(conditions.get("PodScheduled", {}).get("reason"))
    return next(filter(None, reasons), "its pod is not ready")
