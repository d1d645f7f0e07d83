"""The settings that follow from the choice of provisioner."""

from typing import Any

from ebb_scaler.settings import PoolSettings


def implied_values(pool: PoolSettings) -> dict[str, dict[str, Any]]:
    """By section. Those of `pool` are final, and the others yield to what the user has set."""
    names = pool.model_fields_set | {"min_instances", "max_instances"}
    given = {name: getattr(pool, name) for name in names}
    if pool.provisioner == "elasticache":
        values = pool.elasticache.pool_values(given)
        return {"pool": values} | pool.elasticache.defaults(values["instance_memory"])
    if pool.provisioner == "kubernetes":
        # Kubernetes restarts and moves pods itself, which takes longer than a local start.
        return {"pool": {"replace_after": 60.0} | given}
    return {}
