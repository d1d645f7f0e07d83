"""The well-known eviction policies."""
