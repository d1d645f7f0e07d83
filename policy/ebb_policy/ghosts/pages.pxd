# Memory that grows a page at a time, so that growth never copies or moves what is stored.

from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Realloc

cdef struct Pages:
    char** at
    size_t count
    size_t capacity
    size_t total_bytes

cdef inline int add_page(Pages* pages, size_t page_bytes) except -1:
    cdef void* memory
    if pages.count == pages.capacity:
        memory = PyMem_Realloc(pages.at, (2 * pages.count + 8) * sizeof(char*))
        if memory == NULL:
            raise MemoryError
        pages.at = <char**>memory
        pages.total_bytes += (pages.count + 8) * sizeof(char*)
        pages.capacity = 2 * pages.count + 8
    memory = PyMem_Calloc(page_bytes, 1)
    if memory == NULL:
        raise MemoryError
    pages.at[pages.count] = <char*>memory
    pages.count += 1
    pages.total_bytes += page_bytes
    return 0

cdef inline void free_pages(Pages* pages) noexcept:
    cdef size_t index
    for index in range(pages.count):
        PyMem_Free(pages.at[index])
    PyMem_Free(pages.at)
