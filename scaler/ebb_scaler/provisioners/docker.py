"""Containers that someone else has declared, and that are only inspected, started and stopped.

Whoever may create a container is root on the host, so the pool is a fixed list, and a filter in
front of the engine can refuse every other call. Compose starts every container that it declares,
at each `up`, so a sweep keeps stopping those that the pool does not use.
"""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from aiohttp import ClientError
from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, RedisError
from redis.exceptions import ConnectionError as RedisConnectionError

from ebb_scaler.backend.endpoint import Endpoint, Instance
from ebb_scaler.provisioners.base import Provisioner, ProvisionError
from ebb_scaler.settings import PoolSettings
from ebb_scaler.supervisor import supervise, supervisor

try:
    from aiodocker import Docker, DockerError
except ImportError:
    raise ProvisionError(
        "pool.provisioner is docker, which needs an extra. In a clone: pip install '.[docker]'"
    ) from None

# Engine 29.0 takes nothing below 1.44, and 20.10 nothing above 1.41. Trying each in turn
# spares the filter a rule for /version.
API_VERSIONS = ("v1.44", "v1.41")
_STOP_GRACE_S = 2
_POLL_S = 0.05
_SWEEP_S = 10.0

log = logging.getLogger(__name__)


class DockerProvisioner(Provisioner):
    _engine: Docker

    def __init__(self, pool: PoolSettings, state_dir: Path) -> None:
        self._settings = settings = pool.docker
        if settings.url is None:
            raise ProvisionError(
                "pool.provisioner is docker, so pool.docker.url must say where the engine's "
                "filter listens, as in http://docker-filter:2375"
            )
        if len(settings.containers) < pool.max_instances:
            raise ProvisionError(
                f"pool.max_instances is {pool.max_instances}, but pool.docker.containers lists "
                f"{len(settings.containers)}. Lower the first or declare more containers."
            )
        self._memory_bytes = pool.instance_memory
        self._instances = [
            Instance(shard, name, Endpoint(host=name, port=settings.port))
            for shard, name in enumerate(settings.containers)
        ]
        self._locks = {instance: asyncio.Lock() for instance in self._instances}
        self._in_pool: set[Instance] = set()
        self._sweeping: asyncio.Task[None] | None = None

    async def open(self) -> list[Instance]:
        self._engine = Docker(self._settings.url, api_version=API_VERSIONS[0])
        try:
            await self._agree_on_version()
            found = [each for each in self._instances if await self._is_running(each)]
            await asyncio.gather(*map(self._adopt, found))
        except BaseException:
            await self._engine.close()
            raise
        self._sweeping = supervise("container sweep", self._keep_sweeping)
        return found

    async def start(self, shard: int) -> Instance:
        if shard >= len(self._instances):
            raise ProvisionError(f"pool.docker.containers has no container for shard {shard}.")
        instance = self._instances[shard]
        async with self._locks[instance]:
            try:
                # One that runs already may hold keys, scripts and settings from an earlier life.
                await self._stop_container(instance)
                await self._start_empty(instance)
            except ProvisionError:
                with suppress(ProvisionError):  # the sweep tries again
                    await self._stop_container(instance)
                raise
            self._in_pool.add(instance)
        return instance

    async def stop(self, instance: Instance) -> None:
        async with self._locks[instance]:
            await self._stop_container(instance)
            self._in_pool.discard(instance)

    async def discard(self, shard: int) -> None:
        if shard < len(self._instances):
            await self.stop(self._instances[shard])

    async def close(self) -> None:
        """The containers run on, so that their keys outlive a restart of ebbcache."""
        if sweeping := self._sweeping:
            self._sweeping = None
            sweeping.cancel()
            await asyncio.wait([sweeping])
            await self._engine.close()

    async def sweep(self) -> None:
        """Stop the spares that run. The pool itself replaces a needed one that has stopped."""
        for instance in self._instances:
            try:
                async with self._locks[instance]:
                    await self._put_right(instance)
            except ProvisionError as error:
                log.warning("%s", error)

    async def _keep_sweeping(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S)
            try:
                await self.sweep()
            except Exception as error:
                supervisor().count_fault(error)

    async def _put_right(self, instance: Instance) -> None:
        running = await self._is_running(instance)
        if instance not in self._in_pool:
            if running and not self.observes:
                log.info("Stopping %s, which the pool does not use", instance.name)
                await self._stop_container(instance)
        elif running:
            # The engine may have restarted it after a crash, without our limit.
            await self._configure(instance)

    async def _adopt(self, instance: Instance) -> None:
        self._in_pool.add(instance)
        try:
            await self._configure(instance)
        except ProvisionError as error:
            # One sick container must not keep the others from serving.
            log.warning("%s", error)

    async def _agree_on_version(self) -> None:
        async with self._call("inspect", self._instances[0]):
            for version in API_VERSIONS:
                self._engine.api_version = version
                try:
                    await self._engine.containers.container(self._instances[0].name).show()
                    return
                except DockerError as error:
                    if error.status != 400 or version == API_VERSIONS[-1]:
                        raise

    async def _is_running(self, instance: Instance) -> bool:
        async with self._call("inspect", instance):
            details = await self._engine.containers.container(instance.name).show()
        try:
            return bool(details["State"]["Running"])
        except (KeyError, TypeError):
            raise ProvisionError("What answers at pool.docker.url is no Docker engine.") from None

    async def _start_empty(self, instance: Instance) -> None:
        async with self._call("start", instance):
            await self._engine.containers.container(instance.name).start()
        # A container keeps its files when stopped, so the server may have loaded a snapshot.
        await self._configure(instance, flush=True)

    async def _stop_container(self, instance: Instance) -> None:
        async with self._call("stop", instance):
            try:
                await self._engine.containers.container(instance.name).stop(t=_STOP_GRACE_S)
            except DockerError as error:
                if error.status != 404:
                    raise

    @asynccontextmanager
    async def _call(self, verb: str, instance: Instance) -> AsyncIterator[None]:
        failed = f"Cannot {verb} the container {instance.name}"
        timeout_s = self._settings.timeout
        try:
            async with asyncio.timeout(timeout_s):
                yield
        except TimeoutError:
            raise ProvisionError(f"{failed}: Docker gave no answer in {timeout_s:g} s.") from None
        except DockerError as error:
            if error.status in (502, 503) and error.message.lstrip().startswith("<"):
                raise ProvisionError(
                    f"{failed}: the filter cannot reach the Docker engine. Under Compose, set "
                    "EBB_DOCKER_SOCKET to the engine's socket, and see that SELinux allows it."
                ) from None
            advice = {
                403: " The filter must allow every name in pool.docker.containers.",
                404: " ebbcache creates no container: declare it, and run `docker compose up`.",
            }.get(error.status, "")
            raise ProvisionError(f"{failed}: {error.message.strip()[:300]!r}.{advice}") from None
        except (ClientError, ValueError) as error:
            raise ProvisionError(f"{failed}: {error!r}") from None

    async def _configure(self, instance: Instance, *, flush: bool = False) -> None:
        """Wait for the server to answer, and give it the size that is being paid for."""
        at, timeout_s = instance.endpoint, self._settings.timeout
        server = Redis(host=at.host, port=at.port, protocol=2, retry=Retry(NoBackoff(), 0))
        try:
            async with asyncio.timeout(timeout_s), server:
                while not await _answers(server):
                    await asyncio.sleep(_POLL_S)
                if flush:
                    await server.flushall()
                elif self.observes:
                    # A new limit or policy could cost keys. One without any limit still needs ours.
                    memory = await server.info("memory")
                    if memory["maxmemory"] or memory["used_memory"] > self._memory_bytes:
                        return
                await server.config_set("maxmemory-policy", self.eviction_policy)
                await server.config_set("maxmemory", self._memory_bytes)
        except TimeoutError:
            raise ProvisionError(
                f"The server at {at} gave no answer in {timeout_s:g} s. It must share a network "
                f"with ebbcache. See also `docker logs {instance.name}`."
            ) from None
        except RedisError as error:
            raise ProvisionError(f"The server at {at} cannot be set up: {error}") from None


async def _answers(server: Redis) -> bool:
    try:
        return bool(await server.ping())
    except AuthenticationError:
        raise
    except RedisConnectionError:
        return False
