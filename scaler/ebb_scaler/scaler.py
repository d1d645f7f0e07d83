"""Drives the policy through time: timers, evictions, the bill, and a decision every epoch."""

import asyncio
import contextlib
import logging
import math
import ssl
from collections import deque
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING

from ebb_policy.baseline.shadow import ShadowLru
from ebb_policy.batch import AccessBatch
from ebb_policy.errors import UserError
from ebb_policy.lbsc.settings import LBSC, LBSC_SIZED_BY
from ebb_policy.virtual_cache import VirtualCache
from ebb_scaler.backend.interface import DataPath
from ebb_scaler.backend.keys import KEY_OVERHEAD_BYTES
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.billing.accounts import Accounts
from ebb_scaler.billing.history import History
from ebb_scaler.clock import Clock, ReplayClock
from ebb_scaler.eviction.evictor import Evictor, Room
from ebb_scaler.eviction.memory_meter import MemoryMeter
from ebb_scaler.eviction.resize_room import RoomMaker
from ebb_scaler.pool.base import BasePool
from ebb_scaler.pool.cluster.interface import ClusterPath
from ebb_scaler.pool.cluster.pool import ClusterPool, Wiring
from ebb_scaler.pool.health import HealthCheck
from ebb_scaler.pool.instances import Instances
from ebb_scaler.pool.standalone.pool import StandalonePool
from ebb_scaler.provisioners.base import Provisioner
from ebb_scaler.settings import PoolSettings, ScalerSetup
from ebb_scaler.sizing.planner import Demand, Plan, Planner
from ebb_scaler.state.checkpoints import Checkpoint, Checkpoints
from ebb_scaler.state.folder import StateFolder

if TYPE_CHECKING:
    from ebb_scaler.eviction.lbsc import Ranking

log = logging.getLogger(__name__)

TICK_S = 0.25
TICKS_PER_READING = 4
GHOSTS_PER_STEP = 5_000
MAX_DECISIONS_KEPT = 200
# After this many epochs without a request, the rest of a jump in replayed time is one step.
MAX_EPOCHS_PER_JUMP = 48


class Scaler:
    def __init__(
        self,
        setup: ScalerSetup,
        provisioner: Provisioner,
        path: DataPath,
        clock: Clock,
        state: StateFolder,
        backend_tls: Callable[[], ssl.SSLContext | None] = lambda: None,
    ) -> None:
        self.setup = setup
        self.path = path
        self.clock = clock
        self.observing = setup.scaler.mode != "auto"
        self._learns = setup.scaler.mode != "route"
        policy = setup.policy
        if policy.name == LBSC:
            policy = policy.model_copy(update={"name": LBSC_SIZED_BY})
        self.cache = VirtualCache(setup.prices, policy, setup.classes)
        self.ranking: Ranking | None = None
        if setup.policy.name == LBSC and not self.observing:
            from ebb_scaler.eviction import lbsc  # and with it numpy, which no other policy needs

            self.ranking = lbsc.Ranking(policy.lbsc, setup.prices, setup.classes, self.cache, path)
        self.cache.key_overhead_bytes = KEY_OVERHEAD_BYTES
        self.cache.count_key_bytes = True
        self.meter = MemoryMeter(self.cache)
        self.accounts = Accounts(self.cache, self.meter, self.observing)
        self.checkpoints = Checkpoints(
            state,
            [
                Checkpoint("ledger", self.accounts.to_json, self.accounts.restore),
                Checkpoint("policy", self.cache.learned, self.cache.restore),
            ],
        )
        self.decisions: deque[Plan] = deque(maxlen=MAX_DECISIONS_KEPT)
        self.wanted = self.planned = setup.pool.min_instances
        self.pinned: int | None = None
        self.faults = 0
        self.remote_requests = 0
        self.may_act: Callable[[], bool] = lambda: True
        """False once another scaler may have taken over."""
        self.history = History()

        # The user's own server may be far larger than our default for an instance.
        sized = provisioner.owns_instances or "instance_memory" in setup.pool.model_fields_set
        self._limit_bytes = setup.pool.instance_memory if sized else math.inf
        self._evictor = Evictor(self.cache, path, self.meter, self._limit_bytes)
        self._evictor.ranking = self.ranking
        self.pool = self._make_pool(provisioner, state, backend_tls)
        self._health = HealthCheck(
            self.pool, path, self.cache, clock, setup.pool.replace_after, adopts=self._learns
        )
        self._use_instances_of(setup.pool.instance_memory)
        self._stepping = asyncio.Lock()
        self._tasks: list[asyncio.Task[None]] = []

    def _make_pool(
        self,
        provisioner: Provisioner,
        state: StateFolder,
        backend_tls: Callable[[], ssl.SSLContext | None],
    ) -> BasePool:
        timeout_s = self.setup.pool.provision_timeout
        provisioned = Instances(provisioner, self.path, self.clock, self.settle_bill, timeout_s)
        if not isinstance(self.path, ClusterPath):
            if self.setup.pool.reshard:
                raise UserError("pool.reshard is set, but pool.addresses is not a Redis Cluster")
            return StandalonePool(provisioned, self.path, state, self._follow_and_fit)
        wiring = Wiring(
            settings=lambda: self.setup.pool,
            may_act=lambda: self.may_act(),
            tls=backend_tls,
            requests=lambda: self.path.requests + self.remote_requests,
            settle_bill=self.settle_bill,
            on_reassigned=self._follow_slots,
            room=RoomMaker(self.cache, self.meter, self._evictor),
            clock=self.clock,
            observing=self.observing,
        )
        return ClusterPool(provisioned, self.path, state, wiring)

    def _use_instances_of(self, instance_bytes: int) -> None:
        self.instance_bytes = instance_bytes
        prices, classes = self.setup.prices, self.setup.classes
        largest_bytes = max(self._today_bytes, self._most_bytes)
        shadow = ShadowLru(
            prices,
            classes,
            self._today_bytes,
            largest_bytes,
            KEY_OVERHEAD_BYTES,
            count_key_bytes=True,
        )
        self.accounts.open(prices, instance_bytes, shadow)
        self._planner = Planner(self._pool_settings, self.setup.scaler, prices.billing)

    @property
    def _pool_settings(self) -> PoolSettings:
        update = {"instance_memory": self.instance_bytes, "max_instances": self._max_instances}
        return self.setup.pool.model_copy(update=update)

    @property
    def _max_instances(self) -> int:
        pool = self.setup.pool
        return min(pool.max_instances, len(pool.addresses)) if pool.reshard else pool.max_instances

    @property
    def _most_bytes(self) -> int:
        if self.pool.resizable:
            return self.instance_bytes * self._max_instances
        return self.instance_bytes * (self.pool.billed or len(self.setup.pool.addresses) or 1)

    @property
    def _today_bytes(self) -> int:
        return self.setup.baseline.memory or self._most_bytes

    async def open(self) -> None:
        self.checkpoints.restore()
        found = await self.pool.open(self.setup.pool.min_instances, self._max_instances)
        await self._read_instances()
        if isinstance(self.pool, ClusterPool):
            # Only now is its size known.
            self.planned = len(self.pool.target)
            self._use_instances_of(self.instance_bytes)
        if self._limit_bytes == math.inf:
            sizes = [reading.max_bytes for reading in self.meter.readings_of(self.pool.instances)]
            if sizes and all(sizes):
                self._use_instances_of(sum(sizes) // len(sizes))
            else:
                log.warning("No maxmemory or pool.instance_memory is set, so no instance fills")
        if not self.observing:
            self.path.on_pressure = self._on_pressure
        self._planner.start(self.clock.now_s())
        self.settle_bill()
        for instance in found:
            if instance.shard in self.path.shards:
                self._health.adopt(self.path.shards[instance.shard])
        jobs = (self._tick(), self._health.run(), self.checkpoints.run())
        self._tasks = [asyncio.create_task(job) for job in jobs]
        if self.ranking:
            self._tasks.append(asyncio.create_task(self.ranking.run()))

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._evictor.close()
        if self._tasks:
            self.settle_bill()
            await self.checkpoints.save()
        await self.pool.close()

    def reconfigure(self, setup: ScalerSetup) -> None:
        """Take new prices, classes and guards. What has been spent stays at the old prices."""
        self.settle_bill()
        self.setup = setup
        self.cache.reprice(setup.prices, setup.policy, setup.classes)
        if self.ranking:
            self.ranking.prices, self.ranking.classes = setup.prices, setup.classes
        self.accounts.reprice(setup.prices, setup.classes, self._today_bytes)
        self._planner.reconfigure(self._pool_settings, setup.scaler)
        self._health.replace_after_s = setup.pool.replace_after
        count = len(self.pool.target)
        allowed = min(max(count, setup.pool.min_instances), self._max_instances)
        if self._resizable and allowed != count:
            self.pinned = self.pinned and allowed
            reason = "by the new pool.min_instances and pool.max_instances"
            self._carry_out(Plan(self.clock.now_s(), allowed, self.wanted, 0, reason))

    def consume(self, batch: AccessBatch) -> None:
        self.cache.consume(batch)
        self.accounts.shadow.consume(batch)
        if self.ranking:
            self.ranking.consume(batch)

    def settle_bill(self) -> None:
        self.path.flush_accesses()
        now_s = self.clock.now_s()
        self.cache.advance(now_s, GHOSTS_PER_STEP)
        self.accounts.accrue(now_s, self.pool.billed, round(self.planned * self.pool.copies))

    def pin(self, count: int | None) -> None:
        """Hold the pool at a size. None hands it back to the planner, from its next decision."""
        low, high = self.setup.pool.min_instances, self.setup.pool.max_instances
        if count is not None:
            if self.observing:
                mode = self.setup.scaler.mode
                raise UserError(f"scaler.mode is {mode}, which never resizes the pool")
            if not self.pool.resizable:
                low = high = len(self.pool.instances)
                if count != low:
                    raise UserError(f"the pool is fixed at {self.pool.fixed_at}")
            elif self._max_instances < count <= high:
                raise UserError(f"pool.addresses lists only {self._max_instances} nodes")
            if not low <= count <= high:
                raise UserError(
                    f"{count} is outside pool.min_instances ({low}) to pool.max_instances ({high})"
                )
            plan = Plan(self.clock.now_s(), count, self.wanted, 0, "pinned by an operator")
            self._carry_out(plan)
        self.pinned = count

    async def move_clock(self, unix_s: float) -> None:
        """Replay every decision that falls due by then."""
        if not isinstance(self.clock, ReplayClock):
            raise UserError("the clock can be moved only with the setting `clock: replay`")
        async with self._stepping:
            end_s = self.clock.policy_s(unix_s)
            for _ in range(MAX_EPOCHS_PER_JUMP):
                if self._planner.next_at_s >= end_s:
                    break
                self.clock.move_to(self._planner.next_at_s)
                await self._step(read=False)
                await self.pool.settled()
            self.clock.move_to(end_s)
            await self._step(read=False)
            await self._evictor.idle()
            await self.pool.settled()

    def count_fault(self) -> None:
        self.faults += 1
        if self.faults.bit_count() == 1:
            log.exception("The scaler failed (%d times so far). Routing goes on", self.faults)

    def share(self, may_act: Callable[[], bool]) -> None:
        """Serve a pool that other processes write to, for as long as `may_act` holds."""
        self.may_act = self._evictor.may_act = may_act
        self._evictor.has_other_writers = True
        if isinstance(self.clock, ReplayClock):
            # Another scaler has billed whatever time has passed since this one last did.
            self.clock.origin_unix_s = None

    def resume(self, count: int, pinned: int | None) -> None:
        """Go on with another scaler's plan."""
        if (
            self._resizable
            and self.setup.pool.min_instances <= count <= self.setup.pool.max_instances
        ):
            self.pinned = pinned
            self.planned = count
            self.pool.resize(count)

    async def grant_room(self, name: str, held_bytes: int, writers: int) -> Room:
        for shard in self.path.shards.values():
            if shard.instance.name == name and not self.observing:
                return await self._evictor.grant(shard, held_bytes, writers)
        return Room(math.inf, math.inf, math.inf)

    async def _tick(self) -> None:
        ticks = 0
        while True:
            try:
                async with self._stepping:
                    await self._step(read=ticks % TICKS_PER_READING == 0)
            except Exception:
                self.count_fault()
            ticks += 1
            await asyncio.sleep(min(TICK_S, self.setup.scaler.epoch))

    async def _step(self, read: bool) -> None:
        self.path.flush_accesses()
        now_s = self.clock.now_s()
        while not self.cache.advance(now_s, GHOSTS_PER_STEP):
            await asyncio.sleep(0)
        self.settle_bill()
        self.history.record(self.accounts, self.cache, self.pool.billed)
        if self.setup.prices.billing == "usage" and not self.observing:
            await self._evictor.evict_overdue()
        due = now_s >= self._planner.next_at_s
        if read or due:
            await self._read_instances()
        if due:
            self._decide(now_s)

    async def _read_instances(self) -> None:
        if self.observing:
            for shard in list(self.path.shards.values()):
                with contextlib.suppress(BackendError):
                    await self.meter.read(shard)
        else:
            await self._evictor.relieve_all()
        for gone in self.meter.readings.keys() - self.path.shards.keys():
            del self.meter.readings[gone]
        self.path.flush_accesses()
        self.meter.calibrate(self.pool.instances)

    def _decide(self, now_s: float) -> None:
        demand = Demand(
            # Pinned keys enter as measured, among the unmanaged bytes.
            virtual_bytes=self.cache.virtual_bytes - self.cache.pinned_bytes,
            requests=self.path.requests + self.remote_requests,
            size_factor=self.meter.size_factor,
            unmanaged_bytes=self.meter.unmanaged_bytes,
        )
        started_at_s = self.pool.started_at_s if self._resizable else [0.0] * self.planned
        plan = self._planner.plan(now_s, demand, started_at_s)
        self.wanted = plan.wanted
        if self.pinned is None and self._learns:
            self._carry_out(plan)

    @property
    def next_decision_at_s(self) -> float:
        return self._planner.next_at_s

    @property
    def _resizable(self) -> bool:
        return self.pool.resizable and not self.observing

    def _carry_out(self, plan: Plan) -> None:
        self.settle_bill()
        self.decisions.append(plan)
        before = len(self.pool.target) if self._resizable else self.planned
        self.planned = plan.instances
        verb = "Scaling" if self._resizable else "Would scale"
        change = f"{verb} from {before} to" if plan.instances != before else "Staying at"
        facts = asdict(plan) | {"at_s": self.clock.unix_s(plan.at_s), "before": before}
        facts |= {"event": "decision", "applied": self._resizable}
        log.info("%s %d: %s", change, plan.instances, plan.reason, extra={"facts": facts})
        if self._resizable:
            self.pool.resize(plan.instances)

    def _on_pressure(self, shard: int) -> None:
        if shard in self.path.shards:
            self._evictor.relieve(shard)

    async def _follow_slots(self) -> None:
        self.cache.set_owners(self.path.owners)
        while not self.cache.rehome(GHOSTS_PER_STEP):
            await asyncio.sleep(0)

    async def _follow_and_fit(self) -> None:
        await self._follow_slots()
        if self.pool.resizes and not self.observing:
            await self._evictor.relieve_all()
            for shard in set(self.path.owners):
                with contextlib.suppress(BackendError):
                    await self._evictor.fit(self.path.shards[shard])
