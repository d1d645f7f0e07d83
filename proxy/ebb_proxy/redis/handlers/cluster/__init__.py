"""The handlers that differ over a Redis Cluster."""
