"""Which instance has a key, and how that changes."""
