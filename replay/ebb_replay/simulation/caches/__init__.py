"""The compiled caches that only the simulator uses."""
