from contextlib import ExitStack, closing

import pytest

from tests.memcached.peers import Memcached, Peer
from tests.shared import Shared


@pytest.fixture(scope="session")
def _memcached(tmp_path_factory):
    def build(start):
        return start(Memcached)

    with Shared(tmp_path_factory, build) as shared:
        yield shared


@pytest.fixture
def memcached(_memcached, request):
    with _memcached.lend(request) as server:
        yield server


@pytest.fixture
def connect():
    with ExitStack() as peers:

        def connect(server):
            port = server.port if isinstance(server, Memcached) else server.ports["memcached"]
            return peers.enter_context(closing(Peer(port)))

        yield connect
