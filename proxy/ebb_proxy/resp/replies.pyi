from ebb_proxy.buffer import InputBuffer

class ReplyScanner:
    def __init__(self, input: InputBuffer) -> None: ...
    def next_reply(self) -> bytes | None:
        """Take the next reply from the input, or None if it has not all arrived."""

def elements(aggregate: bytes) -> list[bytes]:
    """The still encoded values of an array, set or map. A scalar has none."""

def string_length(reply: bytes) -> int:
    """The length of a bulk string, or -1 for nil and every other reply."""

def is_error(reply: bytes) -> bool: ...
