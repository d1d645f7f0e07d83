"""A cluster's node is given up only if it is dead, and every loss is recorded."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from ebb_policy.slots import key_slot
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.losses import Losses
from ebb_scaler.pool.cluster.admin import Admin
from ebb_scaler.pool.cluster.bootstrap import make_whole
from ebb_scaler.pool.cluster.migration import Host, Migration
from ebb_scaler.pool.cluster.survey import take_survey
from ebbcache.runtime import modes
from tests.cluster.test_reshard_live import Pods, serving
from tests.cluster.test_reshard_moves import start_cluster  # noqa: F401
from tests.servers import wait_until


@asynccontextmanager
async def admin_client():
    admin = Admin(lambda: None, lambda: None)
    try:
        yield admin
    finally:
        await admin.close()


async def test_keys_that_a_broken_move_left_are_counted(start_cluster):  # noqa: F811
    cluster = start_cluster(2)
    slot = key_slot(b"a")
    stray = next(node for node in cluster.nodes if node is not cluster.owner(slot))
    stray.call("CLUSTER", "SETSLOT", slot, "IMPORTING", cluster.owner(slot).id)
    assert stray.wire().pipeline("ASKING", "SET {a}1 x", "ASKING", "SET {a}2 y") == [b"+OK\r\n"] * 4
    host = Host(None, lambda: 0, None)
    async with admin_client() as admin:
        survey = await take_survey(admin, [node.endpoint for node in cluster.nodes])
        await Migration(admin, survey, host).finish_open_slots()
    assert host.losses.describe()["losses"]["discarded"]["keys"] == 2


async def test_a_forgotten_node_is_a_loss_if_it_had_slots(start_cluster):  # noqa: F811
    cluster, losses = start_cluster(2, spares=1), Losses()
    async with admin_client() as admin:
        for gone, events in [(cluster.spares[0], 0), (cluster.primaries[1], 1)]:
            gone.stop()
            await make_whole(admin, [node.endpoint for node in cluster.live], losses)
            assert losses.describe()["losses"]["instance_lost"]["events"] == events


async def test_a_busy_node_is_kept_and_a_dead_one_is_replaced(tmp_path, monkeypatch):
    class Mortal(Pods):
        async def stop(self, instance):
            self.stopped.append(instance.shard)
            self.nodes.pop(instance.shard).stop()

    pods = Mortal(tmp_path)
    monkeypatch.setattr(modes, "make_provisioner", lambda *_: pods)
    try:
        pods.launch(0)
        pods.launch(1)
        seeds = [pods.nodes[0].endpoint]
        async with serving(tmp_path, seeds, min_instances=2, replace_after=0) as (service, _):
            resharder = service.scaler_link.scaler.pool._resharder
            # The one without the lease, so that the scaler stays.
            host = service.fleet.router.backend_by_slot[key_slot(b"{ebbcache}")]
            shard, node = next(
                each for each in pods.nodes.items() if each[1].port != host.instance.endpoint.port
            )
            node.call("CONFIG", "SET", "busy-reply-threshold", 10)
            node.wire().send("EVAL", "while true do end", 0)
            other = node.wire()
            wait_until(lambda: other.call("PING").startswith(b"-BUSY "))
            with pytest.raises(BackendError, match="BUSY"):
                await resharder.mend(2)
            assert not pods.stopped
            node.stop()
            async with asyncio.timeout(30):
                while not pods.stopped:
                    await asyncio.sleep(0.01)
            assert pods.stopped == [shard]
            assert service.own_status()["losses"]["instance_lost"]["events"]
    finally:
        for node in pods.nodes.values():
            node.stop()
