"""A real memcached, and a raw client for it and for ebbcache."""

import socket
import struct

from tests.servers import Server, free_port, need

HEADER = struct.Struct(">BBHBxHIIQ")
NOOP = 0x0A
_LAST = 0xFFFFFFFF


class Memcached(Server):
    def __init__(self, _folder):
        self.port = free_port()
        self._opened = []
        # Its background threads hold items, which changes how it pads a counter.
        self._command = [need("memcached"), "-l", "127.0.0.1", "-p", str(self.port), "-u", "nobody"]
        self._command += ["-t", "1", "-o", "no_lru_maintainer,no_lru_crawler"]
        self.start()


def packet(opcode, key=b"", value=b"", extras=b"", cas=0, opaque=7):
    body = extras + key + value
    return HEADER.pack(0x80, opcode, len(key), len(extras), 0, len(body), opaque, cas) + body


class Peer:
    """Each request is followed by a no-op, so that silence is an answer too."""

    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), 20)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.replies = self.socket.makefile("rb")

    def close(self):
        self.replies.close()
        self.socket.close()

    def say(self, request):
        return self.text([request])[0]

    def text(self, requests):
        self.socket.sendall(b"".join(request + b"\r\nmn\r\n" for request in requests))
        return [b"".join(iter(self._line, b"MN\r\n")) for _ in requests]

    def _line(self):
        line = self.replies.readline()
        assert line, "the server closed the connection"
        return line

    def binary(self, requests):
        self.socket.sendall(b"".join(each + packet(NOOP, opaque=_LAST) for each in requests))
        return [list(iter(self.next_packet, None)) for _ in requests]

    def next_packet(self):
        """(opcode, status, opaque, lengths of extras and key, body, CAS)"""
        _, opcode, key, extras, status, size, opaque, cas = HEADER.unpack(self.replies.read(24))
        body = self.replies.read(size)
        return None if opaque == _LAST else (opcode, status, opaque, (extras, key), body, cas)

    def until_closed(self, data):
        self.socket.sendall(data)
        return self.replies.read()
