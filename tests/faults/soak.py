"""`make soak`: long runs of the fault model. SOAK_SEED picks another run."""

import os
import random

import pytest

from tests.faults.crowded_pool import CrowdedPool, crowded_walk
from tests.faults.pools import TIMEOUT_S, ManagedPool, StaticPool, walk

RESIZES = 25
OPERATIONS_EACH = 10_000


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("faulty", [False, True], ids=["calm", "faulty"])
@pytest.mark.parametrize("kind", ["managed", "static"])
def test_soak(start_proxy, start_server, tmp_path, kind, faulty):
    draw = random.Random(f"{os.environ.get('SOAK_SEED', 0)} {kind} {faulty}")
    settings = {"limits__backend_timeout": TIMEOUT_S} if faulty else {}
    if kind == "managed":
        pool = ManagedPool(start_proxy, **settings)
        ways = [pool.kill_instance, pool.freeze_instance]
    else:
        pool = StaticPool(start_proxy, start_server, tmp_path, **settings)
        ways = [pool.kill_instance, pool.freeze_instance, pool.kill_proxy]
    resizes = draw.choices(ways if faulty else [pool.resize], k=RESIZES)
    done = walk(pool, draw, resizes, OPERATIONS_EACH, losses=faulty)
    print(f"\n{done.operations} operations, {done.errors} errors, checked {dict(done.checked)}")


@pytest.mark.timeout(3600)
def test_crowded_soak(start_proxy, tmp_path):
    def is_enough(status, _, workload):
        return status["resizes"] >= 300 and workload.operations >= 10_000_000

    seed = f"{os.environ.get('SOAK_SEED', 0)} crowded"
    done, crowd, status = crowded_walk(
        CrowdedPool(start_proxy, tmp_path), seed, 0, 40_000, is_enough
    )
    print(
        f"\n{done.operations} operations, {done.errors} refused, {status['resizes']} resizes, "
        f"{status['resize_failures']} failed attempts, of which {status['resize_refusals']} for "
        f"lack of room; the crowd did {dict(crowd.done)}"
    )
