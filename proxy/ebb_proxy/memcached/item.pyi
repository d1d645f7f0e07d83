HEADER_BYTES: int

class Stamps:
    """Rising numbers below 2^63: the time in microseconds, then 12 bits drawn for this process."""

    last: int
    def next(self) -> int: ...

class Result:
    """What an operation found or left. Fields that it has no use for are zero."""

    status: int
    marks: int
    flags: int
    cas: int
    value: bytes
    size_bytes: int
    ttl_before_s: int
    ttl_s: int
    """-1 if the item never expires."""
    idle_s: int

def make_result(status: int, cas: int = 0) -> Result: ...
def short_token(stamp: int) -> int:
    """32 bits that repeat after 71 minutes, with each process a second or more out of step."""

def pack(flags: int, stamp: int, value: bytes, shortened: bool = False) -> bytes: ...
def is_live(reply: bytes, flushed_before: int) -> bool:
    """Whether a reply to GET holds an item, of this version and not flushed."""

def unpack(reply: bytes) -> Result: ...
def value_block(key: bytes, reply: bytes, with_cas: bool, ending: bytes) -> bytes:
    """The text protocol's VALUE line and data, made with one copy of the value."""
