"""A pool that is a Redis Cluster."""
