"""Keeps keys that are written more than they are read out of the cache."""
