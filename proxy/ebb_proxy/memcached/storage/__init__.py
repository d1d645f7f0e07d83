"""Memcached's operations, carried out on Redis."""
