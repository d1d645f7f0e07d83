"""Flat data structures for the caches that only count."""
