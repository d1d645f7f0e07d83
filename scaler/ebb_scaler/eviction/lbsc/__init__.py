"""Evicts in the order of a learned model."""
