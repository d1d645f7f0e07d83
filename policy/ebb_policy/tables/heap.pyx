"""A binary heap of a key table's entries. Of equal priorities, the one put first is lowest."""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.string cimport memset


cdef inline bint is_below(const Node* one, const Node* other) noexcept:
    return one.priority < other.priority or one.priority == other.priority and one.turn < other.turn


@cython.final
cdef class Heap:
    def __dealloc__(self):
        PyMem_Free(self.nodes)
        PyMem_Free(self._places)

    cdef int put(self, uint32_t index, double priority) except -1:
        """Add an entry, or change its priority."""
        if index >= self._capacity:
            self._grow(2 * <size_t>index + 256)
        if not self._places[index]:
            self.count += 1
            self._places[index] = self.count
        self._turns += 1
        self._settle(self._places[index], Node(priority, self._turns, index))
        return 0

    cdef void discard(self, uint32_t index) noexcept:
        if index >= self._capacity or not self._places[index]:
            return
        cdef uint32_t place = self._places[index]
        self._places[index] = 0
        self.count -= 1
        if place <= self.count:
            self._settle(place, self.nodes[self.count + 1])

    cdef void _settle(self, size_t place, Node node) noexcept:
        """Move the hole at `place` up or down to where `node` belongs."""
        cdef size_t other
        while True:
            other = place >> 1
            if not other or not is_below(&node, self.nodes + other):
                other = 2 * place
                if other < self.count and is_below(self.nodes + other + 1, self.nodes + other):
                    other += 1
                if other > self.count or not is_below(self.nodes + other, &node):
                    break
            self.nodes[place] = self.nodes[other]
            self._places[self.nodes[place].index] = place
            place = other
        self.nodes[place] = node
        self._places[node.index] = place

    cdef int _grow(self, size_t capacity) except -1:
        cdef void* grown = PyMem_Realloc(self.nodes, capacity * sizeof(Node))
        if grown == NULL:
            raise MemoryError
        self.nodes = <Node*>grown
        grown = PyMem_Realloc(self._places, capacity * sizeof(uint32_t))
        if grown == NULL:
            raise MemoryError
        self._places = <uint32_t*>grown
        memset(self._places + self._capacity, 0, (capacity - self._capacity) * sizeof(uint32_t))
        self._capacity = capacity
        return 0
