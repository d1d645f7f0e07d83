"""Finds commands in a client's bytes.

Frames go on to connections that many clients share, and a server closes a connection that sends
it a malformed one. So this is at least as strict as any server.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memchr

from ebb_proxy.resp.frame cimport encode, parse_integer

from ebb_proxy.resp.inline import split_inline
from ebb_proxy.resp.wire import ProtocolError

cdef enum:
    MAX_INLINE_BYTES = 65536
    # A type byte, a sign, 19 digits and CRLF.
    MAX_HEADER_BYTES = 23
    INCOMPLETE = 0
    MALFORMED = -1


cdef inline Py_ssize_t scan_header(const char* text, Py_ssize_t size, int64_t* number) noexcept:
    """The length of a line such as `$12`, with its line end."""
    cdef Py_ssize_t end = 1
    while end < size and text[end] != c'\r':
        end += 1
        if end > MAX_HEADER_BYTES:
            return MALFORMED
    if end + 1 >= size:
        return INCOMPLETE
    if text[end + 1] != c'\n' or not parse_integer(text + 1, end - 1, number):
        return MALFORMED
    return end + 2


@cython.final
cdef class RequestScanner:
    def __init__(self, InputBuffer input not None, max_arguments, max_value_bytes):
        self._input = input
        self.max_arguments = max_arguments
        self.max_value_bytes = max_value_bytes

    cpdef Frame next_frame(self):
        cdef Frame frame
        while self._frame is None:
            if self._input.size == 0:
                return None
            if self._input.data[0] == c'*':
                if not self._scan_count():
                    return None
                continue
            line = self._take_line()
            if line is None:
                return None
            arguments = split_inline(line)
            if len(arguments) > self.max_arguments:
                raise ProtocolError(f"too many arguments (the limit is {self.max_arguments})")
            if arguments and max(map(len, arguments)) > self.max_value_bytes:
                raise ProtocolError(f"too long an argument (the limit is {self.max_value_bytes})")
            if arguments:
                return encode(arguments)
        if not self._scan_arguments():
            return None
        frame = self._frame
        self._frame = None
        frame.data = self._input.take(self._scanned)
        return frame

    cdef bint _scan_count(self) except -1:
        cdef int64_t count = 0
        cdef Py_ssize_t length = scan_header(self._input.data, self._input.size, &count)
        if length == INCOMPLETE:
            return False
        if length == MALFORMED or count > 0x7FFFFFFF:
            raise ProtocolError("invalid multibulk length")
        if count > self.max_arguments:
            raise ProtocolError(f"invalid multibulk length (the limit is {self.max_arguments})")
        if count <= 0:
            self._input.skip(length)
        else:
            self._frame = Frame.__new__(Frame)
            self._expected = count
            self._scanned = length
        return True

    cdef bint _scan_arguments(self) except -1:
        cdef const char* data = self._input.data
        cdef Py_ssize_t size = self._input.size
        cdef Py_ssize_t header, start
        cdef int64_t length = 0
        while self._frame.count < self._expected:
            start = self._scanned
            if start == size:
                return False
            if data[start] != c'$':
                raise ProtocolError(f"expected '$', got '{chr(<unsigned char>data[start])}'")
            header = scan_header(data + start, size - start, &length)
            if header == INCOMPLETE:
                return False
            if header == MALFORMED or length < 0:
                raise ProtocolError("invalid bulk length")
            if length > self.max_value_bytes:
                raise ProtocolError(f"invalid bulk length (the limit is {self.max_value_bytes})")
            start += header
            if size - start - 2 < length:
                return False
            if data[start + length] != c'\r' or data[start + length + 1] != c'\n':
                raise ProtocolError("invalid CRLF in request")
            self._frame.add_span(start, length)
            self._scanned = start + length + 2
        return True

    cdef bytes _take_line(self):
        cdef Py_ssize_t size = min(self._input.size, MAX_INLINE_BYTES)
        cdef const char* end = <const char*>memchr(self._input.data, c'\n', size)
        if end != NULL:
            return self._input.take(end - self._input.data + 1)
        if self._input.size > MAX_INLINE_BYTES:
            raise ProtocolError("too big inline request")
        return None
