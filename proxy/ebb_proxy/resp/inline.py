"""Inline commands: a line of words, with the quoting rules of redis-cli."""

import re

from ebb_proxy.resp.wire import ProtocolError

_WORD = re.compile(
    rb"""\s*+([^ \t\r\n"']*+)(?:"((?:\\.|[^"\\])*+)"|'((?:\\'|[^'])*+)')?(?:\s++|\Z)""", re.DOTALL
)
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))", re.DOTALL)
_CONTROLS = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"a": b"\a"}


def _unescape(match: re.Match[bytes]) -> bytes:
    return bytes([int(match[1], 16)]) if match[1] else _CONTROLS.get(match[2], match[2])


def split_inline(line: bytes) -> list[bytes]:
    line = line.strip()
    words = []
    position = 0
    while position < len(line):
        match = _WORD.match(line, position)
        if match is None:
            raise ProtocolError("unbalanced quotes in request")
        bare, double_quoted, single_quoted = match.groups(b"")
        words.append(
            bare + _ESCAPE.sub(_unescape, double_quoted) + single_quoted.replace(b"\\'", b"'")
        )
        position = match.end()
    return words
