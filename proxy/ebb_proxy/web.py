"""The read-only HTTP port: metrics and health checks."""

from collections.abc import Callable
from typing import Any

from aiohttp import web
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from ebb_proxy.metrics import StatusCollector
from ebb_proxy.stats import Stats

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def make_app(
    read_status: Callable[[], dict[str, Any]], stats: Stats, is_ready: Callable[[], bool]
) -> web.Application:
    registry = CollectorRegistry()
    registry.register(StatusCollector(read_status, stats))
    ProcessCollector(namespace="ebbcache", registry=registry)

    async def metrics(request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(registry), headers={"Content-Type": _METRICS_TYPE})

    async def status(request: web.Request) -> web.Response:
        return web.json_response(read_status())

    async def health(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(request: web.Request) -> web.Response:
        return web.Response(text="ok\n") if is_ready() else web.Response(text="no\n", status=503)

    app = web.Application()
    app.router.add_get("/", status)
    app.router.add_get("/status.json", status)
    app.router.add_get("/metrics", metrics)
    app.router.add_get("/healthz", health)
    app.router.add_get("/readyz", readiness)
    return app
