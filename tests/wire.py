"""A client that shows replies byte for byte. It shares no code with the proxy's own parser."""

import socket


def command(*arguments):
    parts = [part if isinstance(part, bytes) else str(part).encode() for part in arguments]
    return b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%b\r\n" % (len(p), p) for p in parts)


class Wire:
    def __init__(self, address):
        self.socket = socket.create_connection(address, timeout=30)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._file = self.socket.makefile("rb")

    def send(self, *arguments):
        self.socket.sendall(command(*arguments))

    def read(self):
        """One whole reply, or nothing if the connection has closed."""
        line = self._file.readline()
        kind = line[:1]
        if not kind or kind not in b"$=!*~>%" or line[1:2] == b"-":
            return line
        length = int(line[1:])
        if kind in b"$=!":
            return line + self._file.read(length + 2)
        return line + b"".join(self.read() for _ in range(length * (2 if kind == b"%" else 1)))

    def call(self, *arguments):
        self.send(*arguments)
        return self.read()

    def pipeline(self, *lines):
        """Send commands, each a string of words, in one write."""
        self.socket.sendall(b"".join(command(*line.split()) for line in lines))
        return [self.read() for _ in lines]

    def close(self):
        self._file.close()
        self.socket.close()
