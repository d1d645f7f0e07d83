"""The docker provisioner against a fake Engine API whose containers are real servers."""

import asyncio
import subprocess
import sys

import pytest
import redis
from aiohttp import web
from pydantic import ValidationError

from ebb_scaler.provisioners.base import ProvisionError
from ebb_scaler.provisioners.local import find_server
from ebb_scaler.provisioners.registry import make_provisioner
from ebb_scaler.settings import PoolSettings
from tests.servers import free_port

# A container's name is its host name, and these need no DNS.
NAMES = ["127.0.0.2", "127.0.0.3", "127.0.0.4"]


class Engine:
    def __init__(self, folder):
        self.folder, self.port, self.servers = folder, free_port(), {}
        self.version, self.declared, self.hanging = "v1.44", set(NAMES), set()
        self.server_options = []

    async def answer(self, request):
        version, name, verb = request.match_info.values()
        if verb in self.hanging:
            await asyncio.Future()
        if version != self.version:
            return web.json_response({"message": "unsupported version"}, status=400)
        if name not in self.declared:
            return web.json_response({"message": "No such container"}, status=404)
        if verb == "json":
            return web.json_response({"State": {"Running": name in self.servers}})
        if (name in self.servers) == (verb == "start"):
            return web.Response(status=304)
        getattr(self, verb)(name)
        return web.Response(status=204)

    def start(self, name):
        command = [find_server(None), "--bind", name, "--port", str(self.port), "--save", ""]
        command += ["--dir", self.folder, "--dbfilename", f"{name}.rdb", "--protected-mode", "no"]
        self.servers[name] = subprocess.Popen(
            command + self.server_options, stdout=subprocess.DEVNULL
        )

    def stop(self, name):
        server = self.servers.pop(name)
        server.kill()
        server.wait()

    def call(self, name, *command):
        with redis.Redis(name, self.port) as client:
            return client.execute_command(*command)

    def provisioner(self, **docker):
        docker = {"url": self.url, "containers": NAMES, "port": self.port} | docker
        pool = PoolSettings(
            provisioner="docker", max_instances=3, instance_memory="8MB", docker=docker
        )
        self.made.append(make_provisioner(pool, self.folder))
        return self.made[-1]


@pytest.fixture
async def engine(tmp_path):
    engine = Engine(tmp_path)
    engine.made, engine.url = [], f"unix://{tmp_path}/e"
    app = web.Application()
    app.router.add_get("/{version}/containers/{name}/{verb:json}", engine.answer)
    app.router.add_post("/{version}/containers/{name}/{verb:start|stop}", engine.answer)
    runner = web.AppRunner(app, handler_cancellation=True)
    await runner.setup()
    await web.UnixSite(runner, f"{tmp_path}/e").start()
    yield engine
    for provisioner in engine.made:
        await provisioner.close()
    await runner.cleanup()
    for name in list(engine.servers):
        engine.stop(name)


@pytest.mark.parametrize("version", ["v1.44", "v1.41"])
async def test_starts_sizes_and_stops_a_container(engine, version):
    engine.version = version
    pool = engine.provisioner()
    assert await pool.open() == []
    instance = await pool.start(1)
    assert str(instance.endpoint) == f"{NAMES[1]}:{engine.port}"
    assert engine.call(NAMES[1], "INFO")["maxmemory"] == 8_000_000
    await pool.stop(instance)
    assert not engine.servers
    await pool.stop(instance)
    engine.declared.clear()
    await pool.stop(instance)


async def test_a_started_container_is_empty_though_it_ran_and_saved(engine):
    pool = engine.provisioner()
    await pool.open()
    await pool.start(0)
    engine.call(NAMES[0], "SET", "old", "value")
    engine.call(NAMES[0], "SAVE")
    earlier = engine.servers[NAMES[0]]
    await pool.start(0)
    assert engine.servers[NAMES[0]] is not earlier
    assert engine.call(NAMES[0], "DBSIZE") == 0


async def test_containers_and_keys_outlive_ebbcache(engine):
    first = engine.provisioner()
    await first.open()
    started = [await first.start(0), await first.start(2)]
    engine.call(NAMES[2], "SET", "key", "value")
    await first.close()
    second = engine.provisioner()
    assert await second.open() == started
    await second.sweep()
    assert engine.call(NAMES[2], "GET", "key") == b"value"


async def test_the_sweep_stops_only_spares(engine):
    pool = engine.provisioner(sweep_interval=0.02)
    await pool.open()
    await pool.start(0)
    engine.start(NAMES[2])
    async with asyncio.timeout(30):
        while list(engine.servers) != NAMES[:1]:
            await asyncio.sleep(0.01)


async def test_a_hanging_call_times_out_and_a_later_one_works(engine):
    pool = engine.provisioner(timeout=1)
    await pool.open()
    engine.hanging = {"start"}
    with pytest.raises(ProvisionError, match=r"Cannot start .* no answer in 1 s"):
        await pool.start(0)
    engine.hanging = set()
    assert (await pool.start(0)).shard == 0


async def test_a_container_whose_server_cannot_be_used_is_stopped(engine):
    engine.server_options = ["--requirepass", "unknown"]
    pool = engine.provisioner()
    await pool.open()
    with pytest.raises(ProvisionError, match="cannot be set up"):
        await pool.start(0)
    assert not engine.servers


async def test_discard_stops_what_a_cancelled_start_left(engine):
    pool = engine.provisioner()
    await pool.open()
    engine.start(NAMES[1])
    await pool.discard(1)
    assert not engine.servers


async def test_errors_name_their_cause(engine):
    with pytest.raises(ProvisionError, match="Cannot connect"):
        await engine.provisioner(url=f"{engine.url}-absent").open()
    engine.declared.remove(NAMES[1])
    with pytest.raises(ProvisionError, match=rf"{NAMES[1]}.*docker compose up"):
        await engine.provisioner().open()
    with pytest.raises(ProvisionError, match=r"pool\.docker\.url"):
        engine.provisioner(url=None)
    with pytest.raises(ProvisionError, match="lists 2"):
        engine.provisioner(containers=NAMES[:2])


@pytest.mark.parametrize(
    "docker", [{"containers": ["a/../b"]}, {"containers": ["aa", "aa"]}, {"url": "filter:2375"}]
)
def test_bad_settings_are_refused(docker):
    with pytest.raises(ValidationError):
        PoolSettings(docker=docker)


def test_a_missing_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "aiodocker", None)
    monkeypatch.delitem(sys.modules, "ebb_scaler.provisioners.docker", raising=False)
    with pytest.raises(ProvisionError, match=r"ebbcache\[docker\]"):
        make_provisioner(PoolSettings(provisioner="docker"), tmp_path)
