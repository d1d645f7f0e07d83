"""Finds where a server's replies end, in RESP2 and RESP3, without decoding them.

A count of the values still to come stands in for a stack, so nesting costs nothing.
"""

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memchr

from ebb_proxy.resp.frame cimport parse_integer

from ebb_proxy.resp.wire import ProtocolError

# No reply is this long, and sums of such lengths cannot overflow.
cdef int64_t MAX_LENGTH = 1LL << 40


cdef Py_ssize_t scan_value(const char* text, Py_ssize_t size, Py_ssize_t* values_left) except -1:
    """The length of one scalar, or of an aggregate's header. Zero if it is incomplete."""
    cdef const char* line_end = <const char*>memchr(text, c'\n', size) if size else NULL
    cdef int64_t length = 0
    if line_end == NULL:
        return 0
    cdef Py_ssize_t taken = line_end - text + 1
    cdef char kind = text[0]
    if kind not in b"+-:_,#(":
        if kind not in b"$=!*~>%|" or taken < 4 or not parse_integer(text + 1, taken - 3, &length):
            raise ProtocolError("the server's reply is not RESP")
        if length > MAX_LENGTH or values_left[0] > MAX_LENGTH:
            raise ProtocolError("the server's reply is too long")
        if length < 0:
            pass
        elif kind in b"$=!":
            taken += length + 2
            if taken > size:
                return 0
        elif kind in b"*~>":
            values_left[0] += length
        else:
            # An attribute comes before the value that it describes.
            values_left[0] += 2 * length + (kind == c'|')
    values_left[0] -= 1
    return taken


@cython.final
cdef class ReplyScanner:
    def __init__(self, InputBuffer input not None):
        self._input = input
        self._values_left = 1

    cpdef bytes next_reply(self):
        cdef Py_ssize_t length
        while self._values_left:
            length = scan_value(
                self._input.data + self._scanned, self._input.size - self._scanned,
                &self._values_left,
            )
            if length == 0:
                return None
            self._scanned += length
        length = self._scanned
        self._scanned = 0
        self._values_left = 1
        return self._input.take(length)


cpdef list elements(bytes aggregate):
    cdef const char* text = aggregate
    cdef Py_ssize_t size = len(aggregate)
    cdef Py_ssize_t count = 1
    cdef Py_ssize_t end = scan_value(text, size, &count)
    cdef Py_ssize_t start, length, values_left, _
    cdef list found = []
    for _ in range(count):
        start = end
        values_left = 1
        while values_left:
            length = scan_value(text + end, size - end, &values_left)
            if length == 0:
                raise ProtocolError("the server's reply is cut short")
            end += length
        found.append(text[start:end])
    return found


cpdef Py_ssize_t string_length(bytes reply) except -2:
    cdef const char* text = reply
    cdef Py_ssize_t header = 1
    if len(reply) < 6 or text[0] != c'$' or text[1] == c'-':
        return -1
    while header < len(reply) - 3 and text[header] != c'\n':
        header += 1
    return len(reply) - header - 3


cpdef bint is_error(bytes reply) except -1:
    return len(reply) > 0 and (<const char*>reply)[0] in b"-!"
