"""Wires the proxy, the scaler and the HTTP port into one running service."""

import asyncio
import logging
from contextlib import AsyncExitStack
from typing import Any

from aiohttp import web

from ebb_proxy import tls
from ebb_proxy.clients import Clients
from ebb_proxy.fleet import Fleet
from ebb_proxy.listeners import bound_address, listen, stop_listening
from ebb_proxy.recorder import Recorder
from ebb_proxy.redis_client import RedisClient
from ebb_proxy.redis_front import RedisFront
from ebb_proxy.users import Users
from ebb_proxy.web import make_app
from ebb_scaler.clock import ReplayClock, WallClock
from ebb_scaler.provisioners.registry import make_provisioner
from ebb_scaler.scaler import Scaler, Setup
from ebb_scaler.status import describe
from ebbcache.settings import Settings

log = logging.getLogger(__name__)

DRAIN_TIMEOUT_S = 10.0


class Service:
    """Use as `async with Service(settings)`: it serves inside the block."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.addresses: dict[str, str] = {}
        self.ready = False
        clock = ReplayClock() if settings.clock == "replay" else WallClock()
        pool = settings.pool
        provisioner = make_provisioner(pool, settings.state_dir.expanduser())
        most_instances = pool.max_instances if provisioner.owns_instances else len(pool.addresses)
        self._tls = tls.server_context(settings.tls)
        self.recorder = Recorder(clock)
        self.fleet = Fleet(
            self.recorder, settings.limits, most_instances > 1, tls.backend_context(settings.tls)
        )
        setup = Setup(
            settings.prices,
            settings.policy,
            settings.classes,
            pool,
            settings.scaler,
            settings.baseline,
        )
        self.scaler = Scaler(setup, provisioner, self.fleet, clock)
        self.recorder.consume = self.scaler.consume
        self.pin = self.scaler.pin
        self.move_clock = self.scaler.move_clock
        self.clients = Clients(settings.limits, self.fleet.stats)
        self.front = RedisFront(self.fleet, self.clients, Users(settings.auth), self)
        self._running = AsyncExitStack()

    def status(self) -> dict[str, Any]:
        stats = self.fleet.stats
        return describe(self.scaler) | {
            "proxy": {
                "requests": stats.requests,
                "errors": stats.errors,
                "clients": len(self.clients),
                "connections": stats.connections,
                "refused_connections": stats.refused_connections,
                "moved_keys": stats.moved_keys,
                "moved_bytes": stats.moved_bytes,
                "faults": self.recorder.faults + self.scaler.faults,
            }
        }

    async def __aenter__(self) -> "Service":
        async with AsyncExitStack() as stack:
            stack.callback(self.fleet.close)
            servers = await self._bind(stack)
            stack.push_async_callback(self.scaler.close)
            if "http" in servers:
                await servers["http"].start_serving()
            await self.scaler.open(self.recorder.batch.seed)
            if not await self.front.discover():
                stack.callback(asyncio.create_task(self.front.keep_discovering()).cancel)
            stack.push_async_callback(self.clients.drain, DRAIN_TIMEOUT_S)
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
                self._tls,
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
