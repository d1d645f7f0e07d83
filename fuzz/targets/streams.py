"""What the targets for stream parsers share."""

import re
from collections.abc import Callable
from typing import TypeVar

from ebb_proxy.resp.buffer import InputBuffer

T = TypeVar("T")
_INTEGER = re.compile(rb"0|-?[1-9][0-9]{0,18}")


def strict_integer(text: bytes) -> int | None:
    return int(text) if _INTEGER.fullmatch(text) and -(2**63) <= int(text) < 2**63 else None


def scan_however_cut(
    stream: bytes,
    cut: int,
    reader: Callable[[InputBuffer], Callable[[], T | None]],
    refusal: type[Exception],
) -> tuple[list[T], str | None]:
    """The items and the refusal, if any, which must not depend on how the bytes arrive."""

    def scan(chunk_bytes: int) -> tuple[list[T], str | None]:
        buffer = InputBuffer()
        read = reader(buffer)
        items = []
        try:
            for start in range(0, len(stream), chunk_bytes):
                buffer.feed(stream[start : start + chunk_bytes])
                while (item := read()) is not None:
                    items.append(item)
        except refusal as error:
            return items, str(error)
        return items, None

    whole = scan(len(stream) + 1)
    assert scan(cut + 1) == whole
    return whole
