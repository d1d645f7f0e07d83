"""A fixed-size cache whose admissions and evictions follow `ebb_policy.lbsc.ranker`."""

from libc.stdint cimport uint32_t

from ebb_policy.batch cimport Access, Op
from ebb_policy.fixed.base cimport FixedCache

from ebb_policy.lbsc.ranker import Ranker
from ebb_policy.lbsc.settings import LbscSettings


cdef class Lbsc(FixedCache):
    cdef readonly object ranker
    cdef tuple _newcomers

    def __init__(self, *arguments, **named):
        super().__init__(*arguments, **named)
        self.configure(LbscSettings())

    def configure(self, settings):
        self.ranker = Ranker(settings)
        self.newcomer_competes = settings.admission
        self._newcomers = ()

    cdef int apply_until(self, const Access* access, const char* key, double deadline_s) except -1:
        if access.op != Op.DELETE:
            self.ranker.observe(
                access.key_hash,
                access.op == Op.READ,
                access.size_bytes + self.extra_bytes(access),
                self.price(access, key, access.size_bytes),
            )
        FixedCache.apply_until(self, access, key, deadline_s)
        self._newcomers = ()
        return 0

    cdef int on_insert(self, uint32_t index, double miss_cost) except -1:
        self._newcomers = (self.table.entries[index].key_hash,)
        self.ranker.store(self.table.entries[index].key_hash)
        return 0

    cdef int on_use(self, uint32_t index, double miss_cost) except -1:
        return 0

    cdef int on_remove(self, uint32_t index) except -1:
        self.ranker.drop(self.table.entries[index].key_hash)
        return 0

    cdef uint32_t victim(self) except 0:
        return self.table.find(self.ranker.lowest(1, self._newcomers)[0])
