"""Which server is which, and whether it is ours to run."""
