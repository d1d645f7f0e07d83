"""What the classic and the meta commands share: numbers, errors, and a command awaiting data."""

import re

from ebb_proxy.memcached import terms
from ebb_proxy.memcached.operation import Operation

ERROR = b"ERROR\r\n"
BAD_LINE = b"CLIENT_ERROR bad command line format\r\n"
ERROR_BY_STATUS = {
    terms.NOT_A_NUMBER: b"CLIENT_ERROR cannot increment or decrement non-numeric value\r\n",
    terms.TOO_LARGE: b"SERVER_ERROR object too large for cache\r\n",
    terms.DENIED: b"CLIENT_ERROR authentication failure\r\n",
}
MAX_32 = 2**32 - 1
MAX_64 = 2**64 - 1
MAX_LENGTH = 2**31 - 3
_NUMBER = re.compile(rb"([+-]?)0*([0-9]{1,20})")

Parsed = tuple[Operation, int]
"""An operation and the length of the data that follows its line, or NO_DATA."""
NO_DATA = -1


class BadCommandError(Exception):
    def __init__(self, reply: bytes) -> None:
        self.reply = reply


def number(word: bytes, most: int, reply: bytes = BAD_LINE, least: int = 0) -> int:
    if word.isdigit() and len(word) <= 20:
        value = int(word)
    elif found := _NUMBER.fullmatch(word):
        value = int(found[1] + found[2])
    else:
        raise BadCommandError(reply)
    if not least <= value <= most:
        raise BadCommandError(reply)
    return value


def exptime(word: bytes, reply: bytes = BAD_LINE) -> int:
    return number(word, 2**63 - 1, reply, -(2**63))


def server_error(message: bytes) -> bytes:
    return b"SERVER_ERROR %b\r\n" % message
