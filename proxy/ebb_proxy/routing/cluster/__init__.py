"""A Redis Cluster, which owns its slot map."""
