"""How much of an instance holds keys. The evictor and the simulator share these marks."""

# An empty server takes about 1 MB, and each connection to it has buffers.
SERVER_OVERHEAD_BYTES = 1_200_000

# A server holds a value this large twice for a while: as the value, and as an input buffer.
LARGE_VALUE_BYTES = 16_384

# Shares of an instance's memory. Eviction starts at the high mark and stops at the low one.
# Writes that would pass the full mark wait for it, so that the server itself is never full.
LOW_MARK = 0.94
HIGH_MARK = 0.96
FULL_MARK = 0.98

# Shares of `usable_bytes` that keys which must stay may take. The pool grows past the first, and
# places slots to reach the second. It shrinks only if the third holds, so that it does not flap.
GROW_SHARE = 0.9
PLACED_SHARE = 0.8
SHRINK_SHARE = 0.85


def usable_bytes(instance_bytes: float) -> float:
    """The bytes of keys and values that a busy instance holds on average."""
    return instance_bytes * (LOW_MARK + HIGH_MARK) / 2 - SERVER_OVERHEAD_BYTES
