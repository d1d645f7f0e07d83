"""The layout of a recorded trace: a header, then packed little-endian records."""

import struct
from enum import IntEnum

MAGIC = b"\0ebbcache trace "
VERSION = 1
HEADER = MAGIC + b"%d\n" % VERSION
SUFFIX = ".ebbtrace"

FIELDS = {"at_s": "d", "key": "Q", "size": "Q", "ttl_s": "f", "kind": "B"}
RECORD = struct.Struct("<" + "".join(FIELDS.values()))


class Kind(IntEnum):
    HIT = 1
    MISS = 2
    WRITE = 3
    DELETE = 4
    OTHER = 5
    """Locks, counters, other data types, changes of TTL and flushes."""
    LOST = 6
    """Stands for `size` accesses that came while the queue was full."""
