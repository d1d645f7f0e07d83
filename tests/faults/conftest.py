from contextlib import ExitStack, closing

import pytest

from tests.faults.relay import Relay


@pytest.fixture
def start_relay():
    with ExitStack() as running:
        yield lambda *arguments: running.enter_context(closing(Relay(*arguments)))


@pytest.fixture
def proxy_over(start_proxy):
    def start(*servers, **settings):
        urls = [server.url for server in servers]
        return start_proxy(pool__provisioner="static", pool__addresses=urls, **settings)

    return start
