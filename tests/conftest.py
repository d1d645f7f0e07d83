from contextlib import ExitStack

import pytest

from tests.servers import Proxy, Server, wait_until
from tests.shared import Shared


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
    def build(start):
        return start(Proxy, pool__min_instances=3, pool__max_instances=3)

    with Shared(tmp_path_factory, build) as shared:
        yield shared


@pytest.fixture
def proxy(_three_shards, request):
    """An empty ebbcache over three shards, shared by the tests that do not change it."""
    with _three_shards.lend(request) as proxy:
        wire, nobody = proxy.wire(), [b"*0\r\n", b":0\r\n"]
        wire.pipeline("FLUSHALL", "SCRIPT FLUSH", "FUNCTION FLUSH")
        # The instances hear only a moment later that the last test's subscribers have left.
        wait_until(lambda: wire.pipeline("PUBSUB CHANNELS", "PUBSUB NUMPAT") == nobody)
        yield proxy
        proxy.close_clients()
