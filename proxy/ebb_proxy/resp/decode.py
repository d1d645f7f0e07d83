"""Turns replies into Python values, for the proxy's own questions to a backend."""

from typing import Any

from ebb_proxy.resp.replies import elements, is_error, string_length
from ebb_scaler.backend.replies import BackendError


def decode(reply: bytes) -> Any:
    """Bytes, an int, None or a list. An error is returned as a BackendError, not raised."""
    kind = reply[:1]
    if kind == b":":
        return int(reply[1:-2])
    if is_error(reply):
        return BackendError(reply[1:-2].decode(errors="replace"))
    if kind == b"_" or reply.startswith((b"$-", b"*-")):
        return None
    if kind == b"$":
        return reply[-2 - string_length(reply) : -2]
    if kind == b"=":
        return reply[reply.index(b"\n") + len(b"\ntxt:") : -2]
    if kind in b"*~>%":
        return [decode(element) for element in elements(reply)]
    return reply[1:-2]


def pairs(flat: list[Any]) -> dict[Any, Any]:
    return dict(zip(flat[::2], flat[1::2], strict=True))
