import os

import pytest

from ebb_proxy.commands.table import COMMANDS
from tests.differential.compare import Comparison, same
from tests.differential.generator import Generator
from tests.servers import Proxy, Server, need
from tests.shared import Shared

# For a longer search: DIFFERENTIAL_SEEDS=50 pytest tests/differential
SEEDS = range(int(os.environ.get("DIFFERENTIAL_SEEDS", "1")))
BATCHES = 40
NOT_DATA = {"pub/sub", "connection", "server", "refused"}


@pytest.fixture(
    scope="module",
    params=[("valkey", 1), ("valkey", 3), ("redis", 1), ("redis", 3)],
    ids=lambda param: "{}-{}".format(*param),
)
def _pair(request, tmp_path_factory):
    kind, shards = request.param
    binary = need("redis-server") if kind == "redis" else None

    def build(start):
        # As the pool's instances are set up, which OBJECT can tell.
        options = ["--maxmemory", "500mb", "--maxmemory-policy", "noeviction"]
        server = start(Server, *options, binary=binary)
        proxy = start(
            Proxy,
            pool__server_binary=binary,
            pool__min_instances=shards,
            pool__max_instances=shards,
        )
        # Blocking commands time out at the server's next tick.
        for client in [server.client(), *map(proxy.instance, range(shards))]:
            client.config_set("hz", 500)
        return server, proxy, shards

    with Shared(tmp_path_factory, build) as shared:
        yield shared


@pytest.fixture
def pair(_pair, request):
    with _pair.lend(request) as pair:
        yield pair


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("protocol", [2, 3])
def test_replies_and_data_match_one_server(pair, protocol, seed):
    server, proxy, shards = pair
    seed = f"{seed} {protocol} {shards}"
    comparison = Comparison(server.wire(protocol), proxy.wire(protocol), seed)
    comparison.run([[b"flushall"], [b"flushdb"], [b"script", b"flush"], [b"function", b"flush"]])
    generator = Generator(seed, protocol, one_slot=shards > 1)
    served = {name.encode() for name in server.client().command()} - {b"scan"}
    wanted = {name for name in served if COMMANDS[name].group not in NOT_DATA}
    for count in range(10 * BATCHES):
        comparison.run(generator.batch(150))
        if comparison.mismatches or (count >= BATCHES and wanted <= comparison.succeeded):
            break
    comparison.compare_data()
    assert not comparison.mismatches, "\n".join(map(str, comparison.mismatches[:20]))
    assert wanted <= comparison.succeeded


@pytest.mark.parametrize(
    ("words", "expected", "actual"),
    [
        ("get k", b"$1\r\na\r\n", b"$1\r\nb\r\n"),
        ("ttl k", b":-1\r\n", b":-2\r\n"),
        ("ttl k", b":900\r\n", b":100\r\n"),
        ("smembers k", b"*1\r\n$1\r\na\r\n", b"*1\r\n$1\r\nb\r\n"),
        ("hgetall k", b"*2\r\n$1\r\na\r\n$1\r\nb\r\n", b"*2\r\n$1\r\nb\r\n$1\r\na\r\n"),
        ("srandmember k", b"$1\r\na\r\n", b"$1\r\nb\r\n"),
    ],
)
def test_loose_comparisons_still_catch_a_wrong_reply(words, expected, actual):
    assert not same(words.encode().split(), expected, actual, previous=b"*1\r\n$1\r\na\r\n")
