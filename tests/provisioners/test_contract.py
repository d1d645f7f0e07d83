"""What the scaler relies on from every provisioner."""

import asyncio
import contextlib
import sys
from types import SimpleNamespace

import pytest
import redis

from ebb_scaler.provisioners.base import ProvisionError
from ebb_scaler.provisioners.registry import PROVISIONERS, make_provisioner
from ebb_scaler.settings import PoolSettings
from tests.provisioners.fake_docker import NAMES, running_engine
from tests.provisioners.loopback import call, eventually

OWNERS = [name for name in PROVISIONERS if name != "static"]
every = pytest.mark.parametrize("service", PROVISIONERS, indirect=True)
owners = pytest.mark.parametrize("service", OWNERS, indirect=True)


@pytest.fixture
async def service(request, tmp_path, start_server):
    """`make` gives a new provisioner, and `running` counts what the service would bill."""
    made = []
    async with contextlib.AsyncExitStack() as stack:
        match request.param:
            case "local":
                pool, running = {}, lambda: len(made[-1]._servers)
            case "static":
                server = start_server("--requirepass", "hunter2")
                pool = {"addresses": [server.url.replace("//", "//:hunter2@")]}
                running = lambda: 1  # noqa: E731
            case "docker":
                engine = await stack.enter_async_context(running_engine(tmp_path))
                pool = {"docker": {"url": engine.url, "containers": NAMES, "port": engine.port}}
                running = lambda: len(engine.servers)  # noqa: E731
            case _:
                fake = request.getfixturevalue(request.param.replace("elasticache", "aws"))
                pool, running = fake.pool(), lambda: len(fake.paid_for)
        settings = PoolSettings(**pool | {"provisioner": request.param, "max_instances": 3})

        def make():
            made.append(make_provisioner(settings, tmp_path))
            stack.push_async_callback(made[-1].close)
            return made[-1]

        yield SimpleNamespace(make=make, running=running)


def answers(instance):
    try:
        return call(instance, "PING")
    except redis.ConnectionError:
        return False


@every
async def test_a_restart_finds_the_instances_that_outlive_it(service):
    first = service.make()
    assert await first.cluster_seeds() == []
    await first.close()
    instances = await first.open()
    if first.owns_instances:
        assert instances == []
        instances = [await first.start(0), await first.start(1)]
    assert "hunter2" not in repr(instances)
    call(instances[-1], "SET", "key", "value")
    await first.close()
    await first.close()
    if first.outlives_proxy:
        assert await service.make().open() == instances
        assert call(instances[-1], "GET", "key") == b"value"
    else:
        assert await service.make().open() == []
        assert not any(map(answers, instances))


@owners
async def test_a_pool_grows_at_once_loses_its_middle_and_shrinks(service):
    pool = service.make()
    await pool.open()
    instances = (await asyncio.gather(*map(pool.start, (2, 1, 0))))[::-1]
    assert [each.shard for each in instances] == [0, 1, 2]
    assert len({each.name for each in instances}) == service.running() == 3
    for each in instances:
        assert call(each, "SET", "shard", each.shard, "NX")

    await pool.stop(instances[1])
    successor = await pool.start(1)
    # The saved slot map knows an instance by its name.
    assert successor.name == instances[1].name
    instances[1] = successor
    assert [call(each, "GET", "shard") for each in instances] == [b"0", None, b"2"]
    assert not any(map(pool.is_gone, instances))

    for each in instances[::-1]:
        await pool.stop(each)
        await pool.stop(each)
        assert not answers(each)
        assert service.running() == each.shard


@owners
async def test_a_cancelled_start_is_discarded_and_can_be_tried_again(service):
    pool = service.make()
    await pool.open()
    await pool.discard(0)
    starting = asyncio.create_task(pool.start(0))
    while not service.running():
        await asyncio.sleep(0)
    assert starting.cancel()
    await asyncio.wait([starting])
    await pool.discard(0)
    await eventually(lambda: not service.running())
    assert call(await pool.start(0), "DBSIZE") == 0
    assert service.running() == 1


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [
        ("docker", "aiodocker", "docker"),
        ("kubernetes", "kubernetes_asyncio", "kubernetes"),
        ("elasticache", "boto3", "aws"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, tmp_path, name, library, extra):
    monkeypatch.setitem(sys.modules, library, None)
    for module in [each for each in sys.modules if f"ebb_scaler.provisioners.{name}" in each]:
        if not module.endswith("_settings"):
            monkeypatch.delitem(sys.modules, module)
    with pytest.raises(ProvisionError, match=rf"pip install '\.\[{extra}\]'"):
        make_provisioner(PoolSettings(provisioner=name), tmp_path)
