# cython: cdivision=True
"""Rank keys by miss price per byte, over the predicted number of requests until their next read.

From Xie, Liu, Ji, Wu and Zhang, "LBSC+: Learning-based Cost-aware Caching with Performance
Optimization for Cloud Databases". One model ranks new keys and a sample of the stored ones.
Until there is a model, a key's age stands for the prediction. The paper puts no limit on the
predictions reused. We keep the lower half of a sample, or the keys worth keeping would fill it.
"""

from libc.math cimport ceil, exp, log1p
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.stdlib cimport qsort

from ebb_policy.lbsc.history cimport FEATURES, History, Record

import numpy as np

from ebb_policy.lbsc.models import Models
from ebb_policy.lbsc.splitting import Splitter

cdef enum:
    MAX_SAMPLE = 131072

cdef packed struct Candidate:
    double worth
    int64_t index

CANDIDATE = np.dtype([("worth", np.float64), ("index", np.int64)])


cdef int by_worth(const void* one, const void* other) noexcept nogil:
    cdef const Candidate* a = <const Candidate*>one
    cdef const Candidate* b = <const Candidate*>other
    if a.worth != b.worth:
        return -1 if a.worth < b.worth else 1
    return (a.index > b.index) - (a.index < b.index)


cdef class Ranker:
    cdef readonly History history
    cdef readonly object models
    cdef readonly object splitter
    cdef readonly int64_t inferences
    cdef readonly int64_t reused_inferences
    cdef readonly uint32_t stored_keys
    cdef uint32_t[::1] _stored  # from 1: first the `_cheap` keys, then those above the threshold
    cdef uint32_t _cheap
    cdef double _threshold
    cdef Candidate[::1] _candidates  # between decisions, the first `_pooled` are for reuse
    cdef Py_ssize_t _count
    cdef Py_ssize_t _pooled
    cdef float[:, ::1] _features
    cdef int64_t _decision
    cdef int64_t _batches
    cdef int64_t _sample
    cdef bint _admission
    cdef bint _reuse
    cdef uint64_t _random_state

    def __init__(self, settings):
        self.models = Models(settings)
        self.splitter = Splitter(settings)
        self.history = History(settings, self.models.learn)
        self._threshold = self.splitter.price_per_byte
        self._stored = np.zeros(256, np.uint32)
        self._candidates = np.zeros(1, CANDIDATE)
        self._sample = settings.sample
        self._admission = settings.admission
        self._reuse = settings.inference_reuse
        self._random_state = settings.seed

    def observe(self, uint64_t key_hash, bint is_read, double size_bytes, double miss_cost):
        cdef uint32_t other = self._stored[self._draw(self.stored_keys)] if self.stored_keys else 0
        cdef uint32_t index = self.history.request(key_hash, is_read, size_bytes, miss_cost, other)
        if self.history.records[index].place:
            self._take_side(index)

    def store(self, uint64_t key_hash):
        cdef uint32_t index = self.history.table.find(key_hash)
        if index and not self.history.records[index].place:
            self.stored_keys += 1
            if self.stored_keys == self._stored.shape[0]:
                self._stored = np.resize(self._stored, 2 * self.stored_keys)
            self._stored[self.stored_keys] = index
            self.history.records[index].place = self.stored_keys
            self._take_side(index)

    def drop(self, uint64_t key_hash):
        cdef uint32_t index = self.history.table.find(key_hash)
        if not index or not self.history.records[index].place:
            return
        if self.history.records[index].place <= self._cheap:
            self._move(index, self._cheap)
            self._cheap -= 1
        self._move(index, self.stored_keys)
        self.stored_keys -= 1
        self.history.records[index].place = 0
        self.history.forget_if_unused(index)

    def lowest(self, Py_ssize_t count, newcomers=()):
        cdef Record* records = self.history.records
        cdef int64_t among = self.stored_keys, size = min(count * self._sample, MAX_SAMPLE)
        cdef Py_ssize_t at, reused
        cdef double dearest = 0
        if not among:
            return []
        size = min(size, among)
        if self._cheap > count and self.splitter.only_cheap:
            size = max(<int64_t>ceil(<double>size * self._cheap / among), count + 1)
            among = self._cheap
        self._decision += 1
        self._reserve(size + len(newcomers))
        reused = self._reuse_predictions(size // 2)
        if size == among:
            for at in range(1, among + 1):
                self._nominate(self._stored[at])
        else:
            for at in range(size - reused):
                self._nominate(self._stored[self._draw(among)])
        if self._admission:
            for key_hash in newcomers:
                self._nominate(self.history.table.find(key_hash))
        self._score(reused)
        qsort(&self._candidates[0], self._count, sizeof(Candidate), by_worth)
        self._pooled = self._count if self._reuse and self._batches else 0

        victims = []
        for at in range(min(count, self._count)):
            key_hash = self.history.table.entries[self._candidates[at].index].key_hash
            victims.append(key_hash)
            if key_hash not in newcomers:  # those are ranked whatever the threshold
                dearest = max(dearest, records[self._candidates[at].index].price_per_byte)
        if self.splitter.record(len(victims), dearest):
            self._threshold = self.splitter.price_per_byte
            for at in range(self._cheap + 1, self.stored_keys + 1):
                self._take_side(self._stored[at])
        return victims

    cdef int _reserve(self, Py_ssize_t candidates) except -1:
        if candidates >= self._candidates.shape[0]:
            self._candidates = np.resize(self._candidates.base, 2 * candidates)
            self._features = np.empty((2 * candidates, FEATURES), np.float32)
        return 0

    cdef Py_ssize_t _reuse_predictions(self, Py_ssize_t most) except -1:
        """Start the candidates with the lowest of last time whose freshness (eq. 5) is over 1."""
        cdef int64_t batches = self.models.trained + self.models.reused
        cdef Py_ssize_t at
        cdef Record* record
        if batches != self._batches:
            self._batches, self._pooled = batches, 0
        self._count = 0
        for at in range(self._pooled):
            if self._count == most:
                break
            record = self.history.records + self._candidates[at].index
            if record.predicted_at and record.score > log1p(self.history.now - record.predicted_at):
                self._nominate(self._candidates[at].index)
        self.reused_inferences += self._count
        return self._count

    cdef int _nominate(self, uint32_t index) except -1:
        cdef Record* record = self.history.records + index
        if index and record.place and record.decision != self._decision:
            record.decision = self._decision
            self._candidates[self._count].index = index
            self._count += 1
        return 0

    cdef int _score(self, Py_ssize_t reused) except -1:
        cdef const double[:] scores
        cdef Py_ssize_t at
        cdef Record* record
        if self._batches and self._count > reused:
            for at in range(reused, self._count):
                self.history.describe(self._candidates[at].index, &self._features[at, 0])
            scores = self.models.predict(self._features.base[reused:self._count])
            self.inferences += self._count - reused
            for at in range(reused, self._count):
                record = self.history.records + self._candidates[at].index
                record.score, record.predicted_at = scores[at - reused], self.history.now
        for at in range(self._count):
            record = self.history.records + self._candidates[at].index
            self._candidates[at].worth = record.price_per_byte / (
                exp(record.score) if self._batches else 1.0 + self.history.now - record.used_at
            )
        return 0

    cdef int _take_side(self, uint32_t index) except -1:
        cdef Record* record = self.history.records + index
        if record.price_per_byte <= self._threshold and record.place > self._cheap:
            self._cheap += 1
            self._move(index, self._cheap)
        elif record.price_per_byte > self._threshold and record.place <= self._cheap:
            self._move(index, self._cheap)
            self._cheap -= 1
        return 0

    cdef int _move(self, uint32_t index, uint32_t place) except -1:
        """Swap a stored key with the one at `place`."""
        cdef Record* records = self.history.records
        cdef uint32_t other = self._stored[place], vacated = records[index].place
        self._stored[vacated], records[other].place = other, vacated
        self._stored[place], records[index].place = index, place
        return 0

    cdef uint32_t _draw(self, uint64_t most) noexcept:
        """From 1 to `most`, by the high bits of Knuth's 64-bit linear congruential generator."""
        self._random_state = self._random_state * 6364136223846793005ULL + 1442695040888963407ULL
        return 1 + ((self._random_state >> 32) * most >> 32)
