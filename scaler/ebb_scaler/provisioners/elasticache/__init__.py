"""Amazon ElastiCache, in each of its three forms."""

from pathlib import Path

from ebb_scaler.provisioners.base import Provisioner
from ebb_scaler.provisioners.elasticache.managed import ClusterGroup, ServerlessCache
from ebb_scaler.provisioners.elasticache.nodes import NodeGroups
from ebb_scaler.settings import PoolSettings


def make_elasticache(pool: PoolSettings, state_dir: Path) -> Provisioner:
    if pool.elasticache.mode == "nodes":
        return NodeGroups(pool, state_dir)
    return ClusterGroup(pool) if pool.elasticache.mode == "cluster" else ServerlessCache(pool)
