"""Eviction policies that know the future."""
