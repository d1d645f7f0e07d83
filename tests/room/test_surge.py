"""The pool grows between epochs when it is far too small, live and in the simulator alike."""

import random

import pytest

from ebb_policy.settings import PolicySettings, Prices
from ebb_replay.simulator import Setup, simulate
from ebb_scaler.settings import PoolSettings
from tests.replay.test_simulator import trace_of
from tests.room.fill import MB, read_through, settled

SIZE_BYTES = 40_000
MISS = 1e-6
STEP_S = 5
# Of 16 MB instances: 300 keys fit in one, and 1,200 want four.
FEW, MANY = 300, 1200

# Each is how many keys are read at each moment, or None for a scan of new ones.
TRAFFIC = {
    "cold start": (lambda at_s: MANY, 0, range(3, 6)),
    "surge": (lambda at_s: FEW if at_s < 100 else 3 * FEW, 100, range(2, 5)),
    "short burst": (lambda at_s: MANY if 50 <= at_s < 85 else FEW // 2, 50, range(1, 2)),
    "long scan": (lambda at_s: None if at_s >= 30 else FEW, 30, range(1, 2)),
}


def steps(traffic):
    keys_at, start_s, _ = TRAFFIC[traffic]
    draw = random.Random(0)
    for at_s in range(0, start_s + 121, STEP_S):
        count = keys_at(at_s)
        yield (
            at_s,
            [f"new{at_s}:{n}" if count is None else draw.randrange(count) for n in range(300)],
        )


@pytest.mark.parametrize("traffic", TRAFFIC)
def test_the_proxy_has_the_right_size_within_two_minutes(start_proxy, traffic):
    proxy = start_proxy(pool__instance_memory="16MB", clock="replay", prices__miss=MISS)
    client = proxy.client()
    for at_s, keys in steps(traffic):
        client.execute_command("EBB", "CLOCK", at_s)
        for start in range(0, len(keys), 20):
            read_through(client, keys[start : start + 20], SIZE_BYTES)
    status = settled(proxy)
    assert len(status["instances"]) in TRAFFIC[traffic][2]
    assert all(each["instances"] <= len(status["instances"]) for each in status["decisions"])


@pytest.mark.parametrize("traffic", TRAFFIC)
def test_the_simulator_has_the_right_size_within_two_minutes(traffic):
    rows = [(at_s, key, SIZE_BYTES) for at_s, keys in steps(traffic) for key in keys]
    setup = Setup(Prices(miss=MISS), PolicySettings(), (), PoolSettings(instance_memory=16 * MB))
    assert simulate(trace_of(rows), "adaptive", setup).most_instances in TRAFFIC[traffic][2]
