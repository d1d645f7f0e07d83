import functools
import random

import pytest

from tests.faults.crowded_pool import CrowdedPool, crowded_walk
from tests.faults.model import NO_REPLY, Model, Operation, put
from tests.faults.pools import TIMEOUT_S, ManagedPool, StaticPool, walk
from tests.faults.workload import Workload

OPERATIONS = 2000


def test_resizes_cost_no_error_no_key_and_no_message(start_proxy):
    pool = ManagedPool(start_proxy)
    walk(pool, random.Random(1), [pool.resize] * 4, OPERATIONS)
    assert pool.proxy.status()["proxy"]["moved_keys"] > 1000


def test_new_addresses_cost_no_error_no_key_and_no_message(start_proxy, start_server, tmp_path):
    pool = StaticPool(start_proxy, start_server, tmp_path)
    walk(pool, random.Random(2), [pool.resize] * 4, OPERATIONS)


def test_managed_instances_die_and_freeze_in_mid_move(start_proxy):
    pool = ManagedPool(start_proxy, limits__backend_timeout=TIMEOUT_S)
    faults = [pool.kill_instance, pool.freeze_instance, pool.freeze_instance, pool.kill_instance]
    assert walk(pool, random.Random(3), faults, OPERATIONS, losses=True).errors


def test_ebbcache_and_its_servers_die_and_freeze_in_mid_move(start_proxy, start_server, tmp_path):
    pool = StaticPool(start_proxy, start_server, tmp_path, limits__backend_timeout=TIMEOUT_S)
    faults = [pool.freeze_instance, pool.kill_proxy, pool.freeze_instance, pool.kill_instance]
    assert walk(pool, random.Random(4), faults, OPERATIONS, losses=True).errors


def test_killing_ebbcache_in_mid_move_loses_no_key(start_proxy, start_server, tmp_path):
    pool = StaticPool(start_proxy, start_server, tmp_path)
    kill = functools.partial(pool.kill_proxy, list_all=True)
    assert walk(pool, random.Random(6), [kill] * 2, OPERATIONS, errors=True).errors


def test_a_crowded_pool_loses_nothing_below_its_ceiling(start_proxy, tmp_path):
    def has_met_it_all(status, crowd, _):
        return status["resize_failures"] and status["evictions"] and crowd.done["large"]

    pool = CrowdedPool(start_proxy, tmp_path)
    _, crowd, status = crowded_walk(pool, 7, 5, 2 * OPERATIONS, has_met_it_all)
    assert status["resizes"] >= 3 and crowd.done["checked"] > 100


def test_the_checker_catches_a_planted_stale_value(start_server):
    """Keys go back to what they held a moment ago, as if a move had left copies behind."""
    server = start_server()
    with Workload([("127.0.0.1", server.port)], seed=5, losses=True) as workload:
        workload.advance(OPERATIONS)
        client = server.client()
        copies = {key: client.dump(key) for key in client.scan_iter()}
        workload.advance(5 * OPERATIONS)
        assert not workload.wrong
        for key, payload in copies.items():
            if payload:
                client.restore(key, 0, payload, replace=True)
    assert any("when the keys held" in complaint for complaint in workload.wrong)


@pytest.mark.parametrize(
    ("second_write", "read", "losses", "right"),
    [
        (b"OK", b"2,", False, True),
        (b"OK", b"1,", True, False),
        (b"OK", None, False, False),
        (b"OK", None, True, True),
        (NO_REPLY, b"1,", False, True),
        (NO_REPLY, b"2,", False, True),
        (NO_REPLY, b"3,", True, False),
    ],
)
def test_the_model_excuses_only_what_it_should(second_write, read, losses, right):
    model = Model(random.Random(0), "", 1, "")
    for number, reply in [(1, b"OK"), (2, second_write)]:
        assert model.check(Operation("SET", {"string:0": put(number)}), reply, losses) is None
    assert (model.check(model.read("string:0"), read, losses) is None) == right
