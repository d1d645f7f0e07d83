cdef bint glob_matches(
    const char* pattern, Py_ssize_t pattern_length, const char* key, Py_ssize_t key_length
) noexcept nogil
