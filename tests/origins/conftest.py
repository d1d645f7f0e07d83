import pytest

from tests.origins.web_server import WebServer
from tests.servers import Proxy


@pytest.fixture(scope="package")
def _web():
    server = WebServer()
    yield server
    server.stop()


@pytest.fixture
def web(_web):
    yield _web
    _web.reset()


@pytest.fixture(scope="package")
def elsewhere():
    """A second server, which no request may reach."""
    server = WebServer()
    yield server
    server.stop()
    assert server.requests == []


@pytest.fixture(scope="package")
def _cache(tmp_path_factory, _web, elsewhere):
    def kind(name, **fields):
        origin = {"origin": f"{_web.url}/files", "origin_strip_prefix": f"{name}:"}
        return {"name": name, "pattern": f"{name}:*", **origin, **fields}

    classes = [
        kind("web", origin_max_size="100KB", miss=1, miss_per_gb=1e6),
        kind("brief", origin_ttl="100s", origin_timeout="200ms"),
        kind("few", origin_max_fetches=2),
        kind("big", origin_max_size="20MB"),
        kind(
            "private",
            origin=_web.url.replace("//", "//reader:hunter2@") + "/files?sig=hunter3",
            origin_headers=[{"name": "X-Token", "value": "hunter4"}],
        ),
    ]
    with pytest.MonkeyPatch.context() as patch:
        for name in ("http_proxy", "HTTP_PROXY", "ALL_PROXY"):
            patch.setenv(name, elsewhere.url)
        for name in ("no_proxy", "NO_PROXY"):
            patch.delenv(name, raising=False)
        proxy = Proxy(
            tmp_path_factory.mktemp("origins"),
            classes=classes,
            pool__min_instances=2,
            pool__max_instances=3,
            log__level="debug",
        )
    yield proxy
    proxy.stop()


@pytest.fixture
def cache(_cache, web):
    """An empty ebbcache over two shards, whose classes read through to `web`."""
    _cache.wire().call("FLUSHALL")
    yield _cache
    _cache.close_clients()
    assert _cache.status()["proxy"]["faults"] == 0
