"""What the cache has cost, and what others would have."""
