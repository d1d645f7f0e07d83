"""Takes lines and counted blocks from a client's input."""

cimport cython
from libc.string cimport memchr

cdef enum:
    MAX_LINE = 16384

MAX_LINE_BYTES = MAX_LINE


class LineTooLongError(Exception):
    pass


@cython.final
cdef class Reader:
    def __init__(self, InputBuffer input not None):
        self._input = input

    cdef bint _catch_up(self) except -1:
        cdef Py_ssize_t count = min(self._unwanted, self._input.size)
        if count:
            self._input.skip(count)
            self._unwanted -= count
        return not self._unwanted

    cpdef list words(self, Py_ssize_t max_retrieval_bytes):
        if not self._catch_up() or self._input.size <= self._scanned:
            return None
        cdef const char* text = self._input.data
        cdef const char* line_end = <const char*>memchr(
            text + self._scanned, c'\n', self._input.size - self._scanned
        )
        cdef Py_ssize_t length = self._input.size if line_end == NULL else line_end - text
        if length > MAX_LINE and (
            length > max_retrieval_bytes
            or not text[:5].startswith((b"get ", b"gets ", b"gat ", b"gats "))
        ):
            raise LineTooLongError
        if line_end == NULL:
            self._scanned = length
            return None
        if length and line_end[-1] == c'\r':
            line_end -= 1
        cdef list words = []
        cdef const char* space
        while text < line_end:
            space = <const char*>memchr(text, c' ', line_end - text)
            if space == NULL:
                space = line_end
            if space > text:
                words.append(text[:space - text])
            text = space + 1
        self._scanned = 0
        self._input.skip(length + 1)
        return words

    cpdef bint has(self, Py_ssize_t count) except -1:
        return self._catch_up() and self._input.size >= count

    cpdef bytes take(self, Py_ssize_t count):
        return self._input.take(count) if count else b""

    cpdef void discard(self, Py_ssize_t count):
        self._unwanted += count

    cpdef int first_byte(self) except -2:
        return <unsigned char>self._input.data[0] if self.has(1) else -1
