"""The settings that were simulated, as a file for `ebbcache serve`. It holds no secrets."""

from collections.abc import Callable
from typing import Any

import yaml

from ebb_replay.advice.analysis import Advice
from ebb_replay.advice.report.verdict import judge

_HEADER = """\
# From `ebbcache advise`.
# Instances are local processes unless you set pool.provisioner.
# Do not copy this pool.instance_memory for your own servers: each would be evicted down to it.
# To watch before anything is evicted, set scaler.mode to observe.
"""
_UNDECIDED = """\
# From `ebbcache advise`, which could not judge the trace. So this only watches.
# Name your servers in pool.addresses, with pool.provisioner set to static.
"""
_ALWAYS: dict[str, set[str]] = {
    "prices": {"billing", "memory_gb_hour", "miss", "miss_per_gb"},
    "pool": {"instance_memory", "min_instances", "max_instances"},
    "scaler": {"epoch"},
    "policy": {"name"},
    "simulator": set(),
}


def ready_config(advice: Advice, plain: Callable[..., Any]) -> str:
    """`plain` turns a section, or a number of a named kind, into values as people write them."""
    settings: dict[str, Any] = {}
    for title, names in _ALWAYS.items():
        section = getattr(advice.setup, title)
        if title != "pool":  # the rest of the pool says where servers are, and their passwords
            names = names | section.model_fields_set
        settings[title] = {name: value for name, value in plain(section).items() if name in names}
    if advice.setup.classes:
        settings["classes"] = [each.model_dump(exclude_unset=True) for each in advice.setup.classes]
    if advice.now:
        settings["baseline"] = {"memory": plain(advice.now.capacity_bytes, "size")}
    if not judge(advice).advises:
        # No size or price that came from such a trace is safe to run.
        del settings["pool"], settings["simulator"]
        settings["scaler"] = {"mode": "observe"}
        if advice.assumed.miss_source in ("derived", "guessed"):
            del settings["prices"]["miss"], settings["prices"]["miss_per_gb"]
        return _UNDECIDED + yaml.safe_dump(settings, sort_keys=False)
    return _HEADER + yaml.safe_dump(settings, sort_keys=False)
