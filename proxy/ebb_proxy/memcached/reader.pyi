from ebb_proxy.resp.buffer import InputBuffer

MAX_LINE_BYTES: int

class LineTooLongError(Exception): ...

class Reader:
    def __init__(self, input: InputBuffer) -> None: ...
    def words(self, max_retrieval_bytes: int) -> list[bytes] | None:
        """The next line, once it is whole. Only a list of keys to get may pass MAX_LINE_BYTES."""
    def has(self, count: int) -> bool: ...
    def take(self, count: int) -> bytes: ...
    def discard(self, count: int) -> None:
        """Drop this many bytes as they arrive, so that they take no memory."""
    def first_byte(self) -> int:
        """-1 if there is none yet."""
