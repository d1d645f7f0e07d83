"""Provisioners start and stop the instances of a pool."""
