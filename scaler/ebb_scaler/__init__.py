"""Turns what the policy learned into evictions, pool sizes and a bill."""
