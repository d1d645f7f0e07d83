"""The Redis protocol's side of the proxy."""
