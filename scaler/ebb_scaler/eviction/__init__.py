"""Measures the instances' memory, and makes room in it."""
