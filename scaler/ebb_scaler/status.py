"""One description of the scaler's state, for `EBB STATUS`, the metrics and the status page."""

from collections import Counter
from dataclasses import asdict
from typing import Any

from ebb_scaler.clock import ReplayClock
from ebb_scaler.scaler import Scaler


def describe(scaler: Scaler) -> dict[str, Any]:
    scaler.settle_bill()
    cache, clock, paid = scaler.cache, scaler.clock, scaler.accounts.paid
    per_byte_second = scaler.setup.prices.per_byte_second
    return {
        "instances": _instances(scaler),
        "running_instances": scaler.pool.billed,
        "resizing": scaler.pool.resizing,
        "resizes": scaler.pool.resizes,
        "state_failure": scaler.checkpoints.last_failure,
        "replacements": scaler.pool.provisioned.replacements,
        "resize_failures": scaler.pool.failures,
        "last_failure": scaler.pool.last_failure,
        "wanted_instances": scaler.wanted,
        "pinned_instances": scaler.pinned,
        "min_instances": scaler.setup.pool.min_instances,
        "max_instances": scaler.setup.pool.max_instances,
        "mode": scaler.setup.scaler.mode,
        "policy": scaler.setup.policy.name,
        "clock": "replay" if isinstance(clock, ReplayClock) else "wall",
        "now_s": clock.unix_s(clock.now_s()),
        "elapsed_s": paid.elapsed_s,
        "instance_memory_bytes": scaler.instance_bytes,
        "instance_seconds": paid.instance_seconds,
        "billing": scaler.setup.prices.billing,
        "prices": scaler.setup.prices.model_dump(),
        "cost": {
            "memory": paid.memory_cost,
            "ghosts": paid.ghost_cost,
            "miss": paid.miss_cost,
            "write": paid.write_cost,
            "total": paid.total_cost,
        },
        "estimated_managed_cost": scaler.accounts.managed.total_cost,
        "estimated_baselines": scaler.accounts.baselines(),
        "hits": cache.hits,
        "misses": cache.misses,
        "write_hits": cache.write_hits,
        "virtual_hits": cache.virtual_hits,
        "virtual_misses": cache.virtual_misses,
        "virtual_bytes": cache.virtual_bytes,
        "stored_bytes": cache.stored_bytes,
        "stored_keys": cache.stored_keys,
        "unmanaged_bytes": scaler.meter.unmanaged_bytes,
        "size_factor": scaler.meter.size_factor,
        "ghosts": cache.ghosts,
        "ghost_bytes": cache.ghost_bytes,
        "untracked": cache.untracked,
        "evictions": cache.evictions,
        "lbsc": scaler.ranking.describe() if scaler.ranking else None,
        "mean_ttl_s": cache.mean_ttl_s,
        "mean_lambda": cache.mean_lambda,
        "classes": [
            asdict(totals) | {"memory_cost": totals.stored_byte_seconds * per_byte_second}
            for totals in cache.class_totals()
        ],
        "decision_overdue_s": max(0.0, clock.now_s() - scaler.next_decision_at_s),
        "history": scaler.history.columns(),
        "decisions": [
            asdict(plan) | {"at_s": clock.unix_s(plan.at_s), "age_s": clock.now_s() - plan.at_s}
            for plan in scaler.decisions
        ],
    }


def _instances(scaler: Scaler) -> list[dict[str, Any]]:
    slots = Counter(scaler.path.owners)
    described = []
    for number, instance in sorted(scaler.pool.instances.items()):
        shard, reading = scaler.path.shards.get(number), scaler.meter.readings.get(number)
        described.append(
            {
                "name": instance.name,
                "shard": number,
                "address": str(instance.endpoint),
                "slots": slots[number],
                "up": shard is not None and shard.up,
                "used_bytes": reading.used_bytes if reading else 0,
                "own_evictions": reading.evicted_keys if reading else 0,
            }
        )
    return described
