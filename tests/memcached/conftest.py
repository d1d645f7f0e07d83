from contextlib import ExitStack, closing

import pytest

from tests.memcached.peers import Memcached, Peer


@pytest.fixture(scope="session")
def memcached():
    server = Memcached()
    yield server
    server.stop()


@pytest.fixture
def connect():
    with ExitStack() as peers:

        def connect(server):
            port = server.port if isinstance(server, Memcached) else server.ports["memcached"]
            return peers.enter_context(closing(Peer(port)))

        yield connect
