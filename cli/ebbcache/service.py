"""Wires the proxy, the scaler and the HTTP port into one running service."""

import asyncio
import logging
from contextlib import AsyncExitStack
from typing import Any

from aiohttp import web

from ebb_policy.batch import AccessBatch
from ebb_proxy import tls
from ebb_proxy.clients import Clients
from ebb_proxy.fleet import Fleet
from ebb_proxy.links import LinkOptions
from ebb_proxy.listeners import bound_address, listen, stop_listening
from ebb_proxy.origins.read_through import ReadThrough, check_origins
from ebb_proxy.recorder import Recorder
from ebb_proxy.redis_client import RedisClient
from ebb_proxy.redis_front import RedisFront
from ebb_proxy.stopwatch import stopwatch_for
from ebb_proxy.trace_recorder import TraceRecorder
from ebb_proxy.users import Users
from ebb_proxy.web import make_app
from ebb_scaler.clock import ReplayClock, WallClock
from ebb_scaler.provisioners.registry import make_provisioner
from ebb_scaler.scaler import Scaler, Setup
from ebb_scaler.state import StateFolder
from ebb_scaler.status import describe
from ebbcache.reload import check_reloadable
from ebbcache.settings import Settings

log = logging.getLogger(__name__)


def _setup(settings: Settings) -> Setup:
    return Setup(
        settings.prices,
        settings.policy,
        settings.classes,
        settings.pool,
        settings.scaler,
        settings.baseline,
    )


class Service:
    """Use as `async with Service(settings)`: it serves inside the block."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.addresses: dict[str, str] = {}
        self.ready = False
        check_origins(settings.classes)
        clock = ReplayClock() if settings.clock == "replay" else WallClock()
        pool = settings.pool
        provisioner = make_provisioner(pool, settings.state_dir.expanduser())
        most_instances = pool.max_instances if provisioner.owns_instances else len(pool.addresses)
        context = tls.server_context(settings.tls)
        self._tls = tls.ServerTls(context) if context else None
        self._state = StateFolder(settings.state_dir.expanduser())
        self.recorder = Recorder(clock)
        link_options = LinkOptions(settings.limits, tls.backend_context(settings.tls))
        self.fleet = Fleet(self.recorder, link_options, most_instances > 1)
        self.scaler = Scaler(_setup(settings), provisioner, self.fleet, clock, self._state)
        self._trace = TraceRecorder(settings.record)
        self.recorder.consume = self._consume if settings.record.folder else self.scaler.consume
        self.pin = self.scaler.pin
        self.move_clock = self.scaler.move_clock
        self.clients = Clients(settings.limits, self.fleet.stats)
        self.front = RedisFront(self.fleet, self.clients, Users(settings.auth), self)
        self.origins = ReadThrough(self.fleet)
        self._use_classes(settings)
        self._running = AsyncExitStack()

    def _consume(self, batch: AccessBatch) -> None:
        self._trace.add(batch)
        self.scaler.consume(batch)

    def _use_classes(self, settings: Settings) -> None:
        self.origins.use(settings.classes)
        self.front.read_through(self.origins)
        self.recorder.stopwatch = stopwatch_for(settings.prices, settings.classes)

    def status(self) -> dict[str, Any]:
        stats = self.fleet.stats
        return describe(self.scaler) | {
            "state_failure": self.scaler.checkpoints.last_failure,
            "replacements": self.scaler.pool.roster.replacements,
            "origins": self.origins.status(),
            "proxy": {
                "requests": stats.requests,
                "errors": stats.errors,
                "clients": len(self.clients),
                "connections": stats.connections,
                "refused_connections": stats.refused_connections,
                "moved_keys": stats.moved_keys,
                "moved_bytes": stats.moved_bytes,
                "faults": self.recorder.faults + self.scaler.faults,
            },
        }

    async def reload(self, settings: Settings) -> None:
        """Take all of the new settings, or raise UserError and keep all of the old."""
        check_reloadable(self.settings, settings)
        check_origins(settings.classes)
        server_tls = tls.server_context(settings.tls)
        backend_tls = await asyncio.to_thread(tls.backend_context, settings.tls)
        if settings.pool.provisioner == "static":
            servers = await make_provisioner(settings.pool, settings.state_dir).open()
            if settings.pool.addresses != self.settings.pool.addresses:
                self.scaler.pool.use(servers)
            self.fleet.router.sharded |= len(servers) > 1
        else:
            self.fleet.router.sharded |= settings.pool.max_instances > 1
        self.scaler.reconfigure(_setup(settings))
        if self._tls is not None and server_tls is not None:
            self._tls.current = server_tls
        self.fleet.link_options.update(settings.limits, backend_tls)
        self.clients.limits = settings.limits
        self._use_classes(settings)
        self.front.use(Users(settings.auth))
        self.settings = settings

    async def __aenter__(self) -> "Service":
        async with AsyncExitStack() as stack:
            stack.callback(self._state.close)
            stack.callback(self.fleet.close)
            self._state.open()
            await self._trace.open(self._state)
            stack.push_async_callback(self._trace.close)
            stack.callback(self.recorder.flush)
            servers = await self._bind(stack)
            stack.push_async_callback(self.scaler.close)
            stack.push_async_callback(self.origins.close)
            if "http" in servers:
                await servers["http"].start_serving()
            await self.scaler.open()
            if not await self.front.discover():
                stack.callback(asyncio.create_task(self.front.keep_discovering()).cancel)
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
        servers = {}
        if wanted.redis is not None:
            servers["redis"] = await listen(
                "listen.redis",
                wanted.redis,
                lambda: RedisClient(self.front),
                self._tls.listening if self._tls else None,
                wanted.unix_access,
            )
            stack.callback(stop_listening, servers["redis"])
        if wanted.memcached is not None:
            log.warning("listen.memcached is ignored: this version speaks only the Redis protocol")
        if wanted.http is not None:
            app = make_app(self.status, self.fleet.stats, lambda: self.ready)
            runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
            await runner.setup()
            stack.push_async_callback(runner.cleanup)
            assert runner.server is not None
            servers["http"] = await listen(
                "listen.http", wanted.http, runner.server, unix_access=wanted.unix_access
            )
            stack.callback(stop_listening, servers["http"])
        return servers
