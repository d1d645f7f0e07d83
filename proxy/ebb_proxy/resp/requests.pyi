from ebb_proxy.resp.buffer import InputBuffer
from ebb_proxy.resp.frame import Frame

class RequestScanner:
    max_arguments: int
    max_value_bytes: int

    def __init__(self, input: InputBuffer, max_arguments: int, max_value_bytes: int) -> None: ...
    def next_frame(self) -> Frame | None:
        """Take the next command from the input, or None if it has not all arrived.

        Raises ProtocolError, after which the stream cannot be followed.
        """
