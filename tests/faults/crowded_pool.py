"""A pool of small instances that are always full, and whose growth can be slow or fail."""

import random
import shlex

from ebb_scaler.provisioners.local import find_server
from tests.faults.crowd import INSTANCE_BYTES, KEEP_CLASSES, MB, Crowd
from tests.faults.workload import Workload
from tests.servers import wait_until

MOST_INSTANCES = 6
# What must stay rises and falls between these, which the largest pool holds with room to spare.
GOALS = [2 * MB, 6 * MB, 12 * MB, 18 * MB]
PATIENCE_S = 2


class CrowdedPool:
    def __init__(self, start_proxy, folder):
        self._behaviour = folder / "behaviour"
        self.starts("at once")
        server = folder / "server"
        server.write_text(
            f"#!/bin/sh\n. {shlex.quote(str(self._behaviour))}\n"
            f'exec {shlex.quote(str(find_server(None)))} "$@"\n'
        )
        server.chmod(0o700)
        # The model's own keys must stay, as it cannot tell an eviction from a loss.
        ours = [{"name": name, "pattern": f"{name}:*", "keep": True} for name in _MODELS_STRINGS]
        self.proxy = start_proxy(
            pool__instance_memory=INSTANCE_BYTES,
            pool__max_instances=MOST_INSTANCES,
            pool__server_binary=str(server),
            classes=KEEP_CLASSES + ours,
            scaler__epoch=3,
            prices__miss=1e-10,
        )

    def starts(self, how):
        script = {"at once": "", "slowly": f"sleep {PATIENCE_S}", "never": "exit 1"}[how]
        draft = self._behaviour.with_suffix(".new")
        draft.write_text(script)
        draft.replace(self._behaviour)

    def settle(self):
        return wait_until(lambda: (now := self.proxy.status()) and not now["resizing"] and now, 90)

    def try_size(self, count):
        """As an operator who does not know what fits. The scaler then has the pool again."""
        reply = self.proxy.wire().pipeline(f"EBB SCALE {count}", "EBB SCALE AUTO")[0]
        assert reply == b"+OK\r\n" or b"may not be evicted" in reply, reply


_MODELS_STRINGS = ("string", "stable", "swap")


def crowded_walk(pool, seed, rounds, operations_each, until):
    """Returns the workload, the crowd and the last status."""
    draw, port = random.Random(seed), pool.proxy.port
    with (
        Workload([("127.0.0.1", port)], seed, refusals=True) as workload,
        Crowd(port, seed) as crowd,
    ):
        done = 0
        while not (crowd.wrong or workload.wrong):
            pool.starts(["at once", "at once", "at once", "slowly", "never"][done % 5])
            crowd.goal_bytes = [*GOALS[:1], *GOALS][done] if done < 5 else draw.choice(GOALS)
            workload.advance(operations_each // 2)
            crowd.reach_goal()
            pool.try_size(draw.randint(1, MOST_INSTANCES))
            workload.advance(operations_each // 2)
            pool.starts("at once")
            status = pool.settle()
            pool.proxy.close_clients()
            done += 1
            if done >= rounds and until(status, crowd, workload):
                break
    assert not crowd.wrong + workload.wrong, "\n".join(crowd.wrong + workload.wrong)
    status = pool.proxy.status()
    assert not any(each["events"] for each in status["losses"].values()), status["losses"]
    return workload, crowd, status
