from contextlib import ExitStack

import pytest

from tests.servers import Proxy, Server


def _starter(kind, tmp_path_factory):
    with ExitStack() as running:

        def start(*arguments, **settings):
            started = kind(tmp_path_factory.mktemp(kind.__name__), *arguments, **settings)
            running.callback(started.stop)
            return started

        yield start


@pytest.fixture
def start_server(tmp_path_factory):
    yield from _starter(Server, tmp_path_factory)


@pytest.fixture
def start_proxy(tmp_path_factory, start_server):
    yield from _starter(Proxy, tmp_path_factory)


@pytest.fixture(scope="session")
def _three_shards(tmp_path_factory):
    proxy = Proxy(tmp_path_factory.mktemp("shared"), pool__min_instances=3, pool__max_instances=3)
    yield proxy
    proxy.stop()


@pytest.fixture
def proxy(_three_shards):
    """An empty ebbcache over three shards, shared by the tests that do not change it."""
    _three_shards.wire().pipeline("FLUSHALL", "SCRIPT FLUSH", "FUNCTION FLUSH")
    yield _three_shards
    _three_shards.close_clients()
    assert "Traceback" not in _three_shards.log
