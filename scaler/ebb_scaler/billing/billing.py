"""Keeps the accounts up to the minute as time passes and the pool changes."""

from dataclasses import asdict
from typing import Any

from ebb_policy.baseline.shadow import ShadowLru
from ebb_scaler.backend.keys import KEY_OVERHEAD_BYTES
from ebb_scaler.billing.accounts import Accounts, Bill, Today
from ebb_scaler.billing.history import History
from ebb_scaler.billing.servers import Servers
from ebb_scaler.context import GHOSTS_PER_STEP, Context
from ebb_scaler.eviction.memory_meter import MemoryMeter

# Redis's `6gb` is 7.4% more than our `6GB`, and a terabyte 10% more.
SAME_SIZE_SHARE = 0.1


class Billing:
    def __init__(self, context: Context, meter: MemoryMeter, owns_instances: bool) -> None:
        setup = context.setup
        shadow = ShadowLru(
            setup.prices, setup.classes, 1, 1, KEY_OVERHEAD_BYTES, count_key_bytes=True
        )
        self.accounts = Accounts(context.cache, meter, shadow, setup.prices, context.observing)
        self.servers = Servers(context, owns_instances)
        self._context = context
        self._history = History()
        self._running = 0
        self._copies = 1.0
        self._planned = context.setup.pool.min_instances
        self._terms: object = None

    def use_sizes(self, planned_bytes: int, pool_bytes: int, is_fixed: bool) -> None:
        """Follow the settings and the servers, for a pool that can grow to `pool_bytes`."""
        setup, paid_bytes = self._context.setup, self.servers.mean_bytes
        terms = setup, paid_bytes, planned_bytes, pool_bytes, self._running
        if terms != self._terms:
            if self._terms is not None:
                self.settle()
            self._terms = terms
            self.accounts.shadow.cover(pool_bytes)
            self.accounts.resize(paid_bytes, planned_bytes)
            self.accounts.reprice(setup.prices, setup.classes, *self._today(pool_bytes, is_fixed))

    def _today(self, pool_bytes: int, is_fixed: bool) -> tuple[Today, int]:
        """The user's own servers are what they run today, unless they say otherwise."""
        setup, own_bytes = self._context.setup, self.servers.mean_bytes * self._running
        given_bytes = setup.baseline.memory
        by_instance = setup.prices.billing == "instance"
        if given_bytes and not (
            by_instance and abs(given_bytes - own_bytes) <= SAME_SIZE_SHARE * own_bytes
        ):
            return Today.SHADOW, given_bytes
        if not self.servers.are_ours and self._context.observing:
            return Today.PAID, own_bytes
        if not self.servers.are_ours and is_fixed and by_instance:
            return Today.SHADOW, own_bytes
        return (Today.SHADOW, given_bytes) if given_bytes else (Today.UNKNOWN, pool_bytes)

    def _doubt(self) -> str | None:
        context = self._context
        if not context.learns:
            return "scaler.mode is route, which counts no hits or misses"
        if share := self.servers.bypassing_share:
            share = min(share, 0.99)  # never "100% or more"
            return (
                f"since the start, {share:.0%} or more of the servers' reads have come from "
                "clients that do not use ebbcache, so it cannot tell which keys are needed. Send "
                "them all through it, and then wait or restart it"
            )
        if not self.servers.mean_bytes:
            return "no server has answered yet"
        if context.observing and not context.cache.hits + context.cache.misses:
            return "no read has come through ebbcache yet"
        return None

    def pay_for(self, servers: int, copies: float = 1.0) -> None:
        """From now on this many servers run, and each shard has `copies` of them."""
        self.settle()
        self._running, self._copies = servers, copies

    def plan_for(self, shards: int) -> None:
        """From now on the estimate of observe mode pays for this many."""
        self.settle()
        self._planned = shards

    def settle(self) -> None:
        self._context.path.flush_accesses()
        now_s = self._context.clock.now_s()
        self._context.cache.advance(now_s, GHOSTS_PER_STEP)
        self.accounts.accrue(now_s, self._running, round(self._planned * self._copies))
        self.accounts.withheld = self._doubt()

    def record_history(self) -> None:
        self.settle()
        self._history.record(self.accounts, self._context.cache, self._running)

    def describe(self) -> dict[str, Any]:
        self.settle()
        paid, prices = self.accounts.paid, self._context.setup.prices
        baselines, history = self.accounts.baselines(), self._history.columns()
        hidden = [f"{name}_cost" for name, each in baselines.items() if each["cost"] is None]
        return {
            "running_instances": self._running,
            "elapsed_s": paid.elapsed_s,
            "instance_seconds": paid.instance_seconds,
            "billing": prices.billing,
            "prices": prices.model_dump(),
            "default_prices": prices.defaults,
            "billed_by_peak": self.servers.have_no_limit,
            "cost": _describe(paid),
            "cost_before_restart": _describe(self.accounts.paid_earlier),
            "estimated_managed_cost": self.accounts.managed.total_cost,
            "estimated_baselines": baselines,
            "estimates_withheld": self.accounts.withheld,
            "classes": [
                asdict(each) | {"memory_cost": each.stored_byte_seconds * prices.per_byte_second}
                for each in self._context.cache.class_totals()
                if each.is_listed
            ],
            "history": history | {name: [None] * len(history[name]) for name in hidden},
        }


def _describe(bill: Bill) -> dict[str, float]:
    return {
        "memory": bill.memory_cost,
        "ghosts": bill.ghost_cost,
        "miss": bill.miss_cost,
        "write": bill.write_cost,
        "total": bill.total_cost,
    }
