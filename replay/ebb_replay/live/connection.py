"""A blocking Redis connection that discards values unread.

A replay moves tens of gigabytes that it never looks at. A general client would copy each value
several times, and the replay would measure the client.
"""

import math
import socket
import ssl
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from ebb_policy.errors import UserError
from ebb_proxy.resp.frame import encode
from ebb_replay.live.cache_aside import Change
from ebb_scaler.backend.endpoint import Endpoint as ServerEndpoint
from ebb_scaler.backend.urls import parse_url_and_db

TIMEOUT_S = 120.0
MAX_VALUE_BYTES = 512 * 2**20

_MAX_LINE_BYTES = 4096
_MAX_TEXT_BYTES = 2**24
_PIECE_BYTES = 2**18
_FILLER = memoryview(b"x" * _PIECE_BYTES)


class ReplayError(UserError):
    """The replay cannot go on."""


class RefusedError(ReplayError):
    """The server answered with an error."""


@dataclass(frozen=True)
class Endpoint(ServerEndpoint):
    db: int = 0


def parse_endpoint(text: str) -> Endpoint:
    """A URL, HOST:PORT or a socket's path."""
    if text.startswith("/"):
        return Endpoint(path=text)
    url = text if "://" in text or text.startswith("unix:") else f"redis://{text}"
    try:
        server, db = parse_url_and_db(url)
    except ValueError as error:
        raise ReplayError(f"the address is not valid: {error}") from None
    return Endpoint(**vars(server), db=db)


def _connect(endpoint: Endpoint) -> socket.socket:
    if endpoint.path:
        unix = socket.socket(socket.AF_UNIX)
        unix.settimeout(TIMEOUT_S)
        try:
            unix.connect(endpoint.path)
        except OSError:
            unix.close()
            raise
        return unix
    tcp = socket.create_connection((endpoint.host, endpoint.port), TIMEOUT_S)
    tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if endpoint.tls:
        return ssl.create_default_context().wrap_socket(tcp, server_hostname=endpoint.host)
    return tcp


class Stream:
    """What the connections of both protocols share."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self.refused_fills = 0
        self._scratch = memoryview(bytearray(_PIECE_BYTES))
        with self._network():
            self._socket = _connect(endpoint)
        self._replies = self._socket.makefile("rb", 2**16)
        try:
            self._greet(endpoint)
        except ReplayError:
            self.close()
            raise

    def close(self) -> None:
        self._replies.close()
        self._socket.close()

    def _greet(self, endpoint: Endpoint) -> None:
        raise NotImplementedError

    def _add_filler(self, parts: list[bytes | memoryview], size_bytes: int) -> None:
        """A large value is sent as it is made, with the parts before it."""
        whole_pieces, rest_bytes = divmod(size_bytes, _PIECE_BYTES)
        for _ in range(whole_pieces):
            self._socket.sendall(b"".join([*parts, _FILLER]))
            parts.clear()
        parts += (_FILLER[:rest_bytes], b"\r\n")

    def _skip(self, left_bytes: int) -> None:
        while left_bytes:
            got_bytes = self._replies.readinto(self._scratch[:left_bytes])
            if not got_bytes:
                raise ConnectionError("the server closed the connection")
            left_bytes -= got_bytes

    def _line(self) -> bytes:
        line = self._replies.readline(_MAX_LINE_BYTES)
        if not line:
            raise ConnectionError("the server closed the connection")
        return line

    @contextmanager
    def _network(self) -> Iterator[None]:
        try:
            yield
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise ReplayError(f"{self.endpoint}: {cause}") from error


class RedisConnection(Stream):
    def _greet(self, endpoint: Endpoint) -> None:
        if endpoint.password:
            self.call("AUTH", *filter(None, (endpoint.username, endpoint.password)))
        if endpoint.db:
            self.call("SELECT", str(endpoint.db))
        self.call("PING")

    def call(self, *words: str) -> str:
        """Run one command whose reply is text."""
        with self._network():
            self._socket.sendall(encode([word.encode() for word in words]).data)
            line = self._line()
            if line.startswith(b"+"):
                return line[1:-2].decode(errors="replace")
            length = self._bulk_length(line, words[0], _MAX_TEXT_BYTES)
            return self._replies.read(length + 2)[:-2].decode(errors="replace")

    def exchange(self, changes: Sequence[Change], keys: Sequence[bytes]) -> list[bool]:
        """In one pipeline, make the changes in order, then say which of `keys` are cached."""
        with self._network():
            self._send(changes, keys)
            for change in changes:
                line = self._line()
                if change.size_bytes is None:
                    if not line.startswith(b":"):
                        raise self._unexpected(line, "DEL")
                elif line.startswith(b"-OOM"):
                    self.refused_fills += 1
                elif line != b"+OK\r\n":
                    raise self._unexpected(line, "SET")
            return [self._skip_value() for _ in keys]

    def _send(self, changes: Sequence[Change], keys: Sequence[bytes]) -> None:
        parts: list[bytes | memoryview] = []
        for key, size_bytes, ttl_s in changes:
            if size_bytes is None:
                parts.append(b"*2\r\n$3\r\nDEL\r\n$%d\r\n%b\r\n" % (len(key), key))
                continue
            parts.append(b"*5\r\n" if ttl_s > 0 else b"*3\r\n")
            parts.append(b"$3\r\nSET\r\n$%d\r\n%b\r\n$%d\r\n" % (len(key), key, size_bytes))
            self._add_filler(parts, size_bytes)
            if ttl_s > 0:
                ttl_ms = b"%d" % math.ceil(ttl_s * 1000)
                parts.append(b"$2\r\nPX\r\n$%d\r\n%b\r\n" % (len(ttl_ms), ttl_ms))
        parts += [b"*2\r\n$3\r\nGET\r\n$%d\r\n%b\r\n" % (len(key), key) for key in keys]
        self._socket.sendall(b"".join(parts))

    def _skip_value(self) -> bool:
        line = self._line()
        if line == b"$-1\r\n":
            return False
        self._skip(self._bulk_length(line, "GET", MAX_VALUE_BYTES) + 2)
        return True

    def _bulk_length(self, line: bytes, command: str, most_bytes: int) -> int:
        digits = line[1:-2]
        if not line.startswith(b"$") or not digits.isdigit() or int(digits) > most_bytes:
            raise self._unexpected(line, command)
        return int(digits)

    def _unexpected(self, line: bytes, command: str) -> ReplayError:
        text = line.decode(errors="replace").strip()
        if command == "AUTH":
            # A server may quote the arguments of a command that it refuses.
            return RefusedError(f"{self.endpoint} did not accept the user name and password")
        if text.startswith("-"):
            return RefusedError(f"{self.endpoint} refused {command}: {text[1:200]!r}")
        return ReplayError(f"{self.endpoint} does not answer as Redis does: {text[:80]!r}")
