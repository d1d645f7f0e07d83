"""A fixed-size cache on a trace. It pays for all of its capacity, all the time."""

from ebb_policy.batch import AccessBatch
from ebb_policy.fixed.registry import FIXED_POLICIES
from ebb_policy.pricing import Tariff
from ebb_replay.simulation.run import Result, Run, Setup


class FixedRun(Run):
    def __init__(self, policy: str, setup: Setup, capacity_bytes: int) -> None:
        self._policy = policy
        self._setup = setup
        self._instances = None
        if setup.prices.billing == "instance":
            self._instances = -(-capacity_bytes // setup.pool.instance_memory)
        self._cache = FIXED_POLICIES[policy](
            capacity_bytes,
            Tariff(setup.prices, setup.classes),
            setup.simulator.key_overhead,
            setup.simulator.count_key_bytes,
        )

    def consume(self, batch: AccessBatch) -> None:
        self._cache.consume(batch)

    def result(self, start_s: float, now_s: float) -> Result:
        cache, prices, elapsed_s = self._cache, self._setup.prices, now_s - start_s
        paid_bytes, instances = cache.capacity_bytes, self._instances
        if instances is not None:
            paid_bytes = instances * self._setup.pool.instance_memory
        return Result(
            policy=self._policy,
            requests=cache.hits + cache.misses,
            misses=cache.misses,
            miss_cost=cache.miss_cost,
            memory_cost=paid_bytes * elapsed_s * prices.per_byte_second,
            elapsed_s=elapsed_s,
            mean_bytes=paid_bytes,
            capacity_bytes=cache.capacity_bytes,
            instance_seconds=None if instances is None else instances * elapsed_s,
            fewest_instances=instances,
            most_instances=instances,
        )

    def gauges(self) -> tuple[float | None, int | None, float | None]:
        return self._cache.stored_bytes, self._instances, None
