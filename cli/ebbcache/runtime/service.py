"""Wires the proxy, the scaler and the HTTP port into one running service."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from typing import Any

from aiohttp import web

from ebb_policy.batch import AccessBatch
from ebb_proxy.accesses.miss_timer import miss_timer_for
from ebb_proxy.accesses.trace_recorder import TraceRecorder
from ebb_proxy.memcached.client import MemcachedClient
from ebb_proxy.memcached.server import MemcachedServer
from ebb_proxy.monitoring.web import make_app
from ebb_proxy.origins.read_through import ReadThrough, check_origins
from ebb_proxy.redis.server import RedisServer
from ebb_proxy.redis.state.server import ServerState
from ebb_proxy.server import tls
from ebb_proxy.server.clients import Clients
from ebb_proxy.server.listeners import bound_address, listen, stop_listening
from ebb_proxy.server.users import Users
from ebb_scaler.backend.endpoint import Endpoint
from ebb_scaler.provisioners.registry import make_provisioner
from ebb_scaler.state.folder import StateFolder
from ebbcache.config.reload import check_reloadable
from ebbcache.config.settings import Settings
from ebbcache.runtime.modes import choose_mode
from ebbcache.runtime.roles import Role

log = logging.getLogger(__name__)


class Service:
    """Use as `async with Service(settings)`: it serves inside the block."""

    def __init__(
        self, settings: Settings, role: Role = Role.ALL, seeds: Sequence[Endpoint] = ()
    ) -> None:
        """`seeds` are nodes of the Redis Cluster, if the pool is one."""
        self.settings = settings
        self.addresses: dict[str, str] = {}
        self.ready = False
        self._role = role
        check_origins(settings.classes)
        context = tls.server_context(settings.tls)
        self._tls = tls.ServerTls(context) if context else None
        self._state = StateFolder(settings.state_dir.expanduser())
        self._mode = mode = choose_mode(settings, role, self._state, seeds)
        self.fleet, self.scaler_link = mode.fleet, mode.scaler_link
        self.recorder = self.fleet.recorder
        self._trace = TraceRecorder(settings.record)
        if settings.scaler.mode != "route":
            self.recorder.consume = self._consume
        self.fix_size = self.scaler_link.fix_size
        self.move_clock = self.scaler_link.move_clock
        self.clients = Clients(settings.limits, self.fleet.stats)
        redis_state = ServerState(self.fleet, self.clients, Users(settings.auth), self)
        self.redis = RedisServer(redis_state, mode.handlers)
        self.memcached = MemcachedServer(self.fleet, self.clients, Users(settings.auth))
        self.origins = ReadThrough(self.fleet)
        self.read_write = mode.make_read_write(redis_state)
        self._use_classes(settings)
        self._running = AsyncExitStack()

    def _consume(self, batch: AccessBatch) -> None:
        if self.settings.record.folder:
            self._trace.add(batch)
        if self.read_write is not None:
            self.read_write.hear(batch)
        self.scaler_link.consume(batch)

    def _use_classes(self, settings: Settings) -> None:
        self.origins.use(settings.classes)
        self.redis.read_through(self.origins)
        if self.read_write is not None:
            self.read_write.use(settings.prices, settings.classes)
        self.recorder.miss_timer = miss_timer_for(settings.prices, settings.classes)

    def own_status(self) -> dict[str, Any]:
        return self.scaler_link.own_status() | self._proxy_status()

    async def status(self) -> dict[str, Any]:
        return await self.scaler_link.status() | self._proxy_status()

    def _proxy_status(self) -> dict[str, Any]:
        stats, scaler = self.fleet.stats, self.scaler_link.scaler
        return {
            "origins": self.origins.status(),
            "read_write": self.read_write.status() if self.read_write else {},
            "proxy": {
                "requests": stats.requests,
                "errors": stats.errors,
                "clients": len(self.clients),
                "connections": stats.connections,
                "refused_connections": stats.refused_connections,
                "refused_writes": stats.refused_writes,
                "moved_keys": stats.moved_keys,
                "moved_bytes": stats.moved_bytes,
                "faults": self.recorder.faults
                + sum(part.faults for part in (scaler and scaler.context, self.read_write) if part),
            },
        }

    async def reload(self, settings: Settings) -> None:
        """Take all of the new settings, or raise UserError and keep all of the old."""
        check_reloadable(self.settings, settings)
        check_origins(settings.classes)
        self._mode.check(settings)
        server_tls = tls.server_context(settings.tls)
        backend_tls = await asyncio.to_thread(tls.backend_context, settings.tls)
        if (scaler := self.scaler_link.scaler) is not None:
            if settings.pool.provisioner == "static":
                servers = await make_provisioner(settings.pool, settings.state_dir).open()
                await scaler.use_servers(servers, settings.setup())
            scaler.reconfigure(settings.setup())
        self._mode.reload(settings)
        if self._tls is not None and server_tls is not None:
            self._tls.current = server_tls
        self.fleet.link_options.update(settings.limits, backend_tls)
        self.clients.limits = settings.limits
        self._use_classes(settings)
        self.redis.use(Users(settings.auth))
        self.memcached.use(Users(settings.auth))
        self.settings = settings

    async def __aenter__(self) -> "Service":
        async with AsyncExitStack() as stack:
            stack.callback(self._state.close)
            stack.callback(self.fleet.close)
            if self._role is not Role.PROXY or self.settings.record.folder:
                self._state.open()
            await self._trace.open(self._state)
            stack.push_async_callback(self._trace.close)
            stack.callback(self.recorder.flush)
            servers = await self._bind(stack)
            # First, since founding or joining a cluster can outlast a liveness probe.
            if "http" in servers:
                await servers["http"].start_serving()
            await self._mode.connect(stack)
            stack.push_async_callback(self.scaler_link.close)
            stack.push_async_callback(self.origins.close)
            stack.callback(self.memcached.close)
            await self.scaler_link.open()
            if not await self.redis.discover():
                stack.callback(asyncio.create_task(self.redis.keep_discovering()).cancel)
            stack.push_async_callback(
                lambda: self.clients.drain(self.settings.limits.drain_timeout)
            )
            for name, server in servers.items():
                self.addresses[name] = bound_address(server)
                if name != "http":
                    stack.callback(stop_listening, server)
                    await server.start_serving()
            self.ready = True
            self._running = stack.pop_all()
        log.info("Ready: %s", ", ".join(f"{name} on {at}" for name, at in self.addresses.items()))
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.ready = False
        await self._running.aclose()

    async def _bind(self, stack: AsyncExitStack) -> dict[str, asyncio.Server]:
        wanted = self.settings.listen
        if self._role is Role.SCALER:
            # It serves data only where it is told to, so it can run beside a proxy's defaults.
            unasked = {"redis", "memcached"} - wanted.model_fields_set
            wanted = wanted.model_copy(update=dict.fromkeys(unasked))
        servers = {}
        clients: dict[str, Callable[[], Any]] = {
            "redis": self.redis.accept,
            "memcached": lambda: MemcachedClient(self.memcached),
        }
        context = self._tls.listening if self._tls else None
        for name, client in clients.items():
            if (address := getattr(wanted, name)) is not None:
                servers[name] = await listen(
                    f"listen.{name}", address, client, context, wanted.unix_access
                )
                stack.callback(stop_listening, servers[name])
        if wanted.http is not None:
            app = make_app(self.own_status, self.status, self.fleet.stats, lambda: self.ready)
            runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
            await runner.setup()
            stack.push_async_callback(runner.cleanup)
            assert runner.server is not None
            servers["http"] = await listen(
                "listen.http", wanted.http, runner.server, unix_access=wanted.unix_access
            )
            stack.callback(stop_listening, servers["http"])
        return servers
