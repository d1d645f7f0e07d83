"""`make soak`: over a million operations and 100 resizes. SOAK_SEED picks another run."""

import os
import random

import pytest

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
