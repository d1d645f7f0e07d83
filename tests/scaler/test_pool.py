"""A provisioner that fails or hangs, under the real proxy in this process."""

import asyncio

import pytest
import redis.asyncio

from ebb_scaler.provisioners.base import ProvisionError
from ebb_scaler.provisioners.local import LocalProvisioner
from ebbcache.config.settings import Settings
from ebbcache.runtime import modes
from ebbcache.runtime.service import Service


class Unreliable(LocalProvisioner):
    """Its faults come after the instance has started, which is how one leaks."""

    fault = None

    def __init__(self, pool, state_dir):
        super().__init__(pool, state_dir)
        self.running = {}

    async def start(self, shard):
        assert shard not in self.running
        self.running[shard] = await super().start(shard)
        if self.fault == "start hangs":
            await asyncio.Event().wait()
        if self.fault == "start fails":
            raise ProvisionError("no capacity")
        return self.running[shard]

    async def stop(self, instance):
        if self.fault == "stop fails":
            raise ProvisionError("busy")
        await self.discard(instance.shard)

    async def discard(self, shard):
        if shard in self.running:
            await super().stop(self.running.pop(shard))


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


@pytest.fixture
async def running(tmp_path, monkeypatch):
    monkeypatch.setattr(modes, "make_provisioner", Unreliable)
    settings = {
        "listen": {"redis": "127.0.0.1:0", "memcached": None, "http": None},
        "state_dir": tmp_path,
        "pool": {"provision_timeout": "99s"},
    }
    async with (
        Service(Settings.model_validate(settings)) as service,
        redis.asyncio.from_url(f"redis://{service.addresses['redis']}") as client,
    ):
        await client.mset({str(number): number for number in range(100)})
        scaler = service.scaler_link.scaler
        yield scaler, scaler.pool.provisioned.provisioner, client
        assert await client.exists(*map(str, range(100))) == 100


@pytest.mark.parametrize(
    ("fault", "cause"), [("start hangs", "provision_timeout"), ("start fails", "no capacity")]
)
async def test_a_failed_start_stops_no_traffic_and_leaks_nothing(running, fault, cause):
    scaler, provisioner, client = running
    provisioner.fault = fault
    if fault == "start hangs":
        # Only now, since a start that is meant to succeed may take longer on a busy machine.
        assert scaler.pool.provisioned._timeout_s == 99
        scaler.pool.provisioned._timeout_s = 2
    await scaler.fix_size(3)
    while not scaler.pool.failures:
        assert await client.get("7") == b"7"
    assert cause in scaler.pool.last_failure
    await scaler.fix_size(1)
    await until(lambda: not scaler.pool.resizing)
    assert list(provisioner.running) == [0]


async def test_a_failed_stop_is_billed_until_a_retry_succeeds(running):
    scaler, provisioner, _ = running
    await scaler.fix_size(2)
    await scaler.pool.settled()
    provisioner.fault = "stop fails"
    await scaler.fix_size(1)
    await scaler.pool.settled()
    assert len(scaler.pool.instances) == 2
    provisioner.fault = None
    await until(lambda: not scaler.pool.resizing)
    assert list(provisioner.running) == list(scaler.pool.instances) == [0]


async def test_a_broken_policy_breaks_no_reply(running, caplog):
    scaler, _, client = running
    scaler.context.path.recorder.consume = lambda batch: 1 / 0
    await client.get("7")
    await until(lambda: scaler.context.path.recorder.faults)
    assert await client.get("7") == b"7"
    assert "The policy failed" in caplog.text
