r"""Globs as in Redis's KEYS: `*`, `?`, `[a-c]`, `[^a]` and `\` to escape.

Only the latest star is ever retried, so the worst case is pattern length times key length.
"""


cdef Py_ssize_t match_one(
    const unsigned char* pattern, Py_ssize_t at, Py_ssize_t end, unsigned char byte
) noexcept nogil:
    """Where the pattern goes on if its element at `at` accepts the byte, else -1."""
    cdef bint negated, found = False
    if pattern[at] == c'?':
        return at + 1
    if pattern[at] != c'[':
        if pattern[at] == c'\\' and at + 1 < end:
            at += 1
        return at + 1 if pattern[at] == byte else -1
    at += 1
    negated = at < end and pattern[at] == c'^'
    at += negated
    while at < end and pattern[at] != c']':
        if pattern[at] == c'\\' and at + 1 < end:
            found |= pattern[at + 1] == byte
            at += 2
        elif at + 2 < end and pattern[at + 1] == c'-':
            found |= min(pattern[at], pattern[at + 2]) <= byte <= max(pattern[at], pattern[at + 2])
            at += 3
        else:
            found |= pattern[at] == byte
            at += 1
    return min(at + 1, end) if found != negated else -1


cdef bint glob_matches(
    const char* pattern, Py_ssize_t pattern_length, const char* key, Py_ssize_t key_length
) noexcept nogil:
    cdef Py_ssize_t at = 0, index = 0, after_star = -1, star_index = 0
    while index < key_length:
        if at == pattern_length:
            at = -1
        elif pattern[at] == c'*':
            at += 1
            if at == pattern_length:
                return True
            after_star = at
            star_index = index
            continue
        else:
            at = match_one(<const unsigned char*>pattern, at, pattern_length, key[index])
            index += 1
        if at < 0:
            if after_star < 0:
                return False
            star_index += 1
            at = after_star
            index = star_index
    while at < pattern_length and pattern[at] == c'*':
        at += 1
    return at == pattern_length


def matches(bytes pattern not None, bytes key not None):
    return glob_matches(pattern, len(pattern), key, len(key))
