"""Gathers accesses into a batch, and hands the batch to the policy between requests."""

import logging
import secrets
from collections.abc import Callable

from ebb_policy.batch import AccessBatch, Op
from ebb_proxy.accesses.miss_timer import MissTimer
from ebb_proxy.resp.frame import Frame
from ebb_scaler.clock import Clock

log = logging.getLogger(__name__)

MAX_BATCH_ACCESSES = 1024
MAX_BATCH_KEY_BYTES = 1 << 20
# Copied so that the compiled module holds them as C numbers.
MISS = Op.MISS
WRITE = Op.WRITE
DELETE = Op.DELETE


class Recorder:
    def __init__(self, clock: Clock, follows_ttls: bool) -> None:
        self.batch = AccessBatch(secrets.randbits(64))
        # While this is None, nothing is recorded.
        self.consume: Callable[[AccessBatch], None] | None = None
        self.now_s = 0.0
        self.faults = 0
        # None unless the time of a miss has a price.
        self.miss_timer: MissTimer | None = None
        self._read_clock = clock.now_s
        # Backends expire keys in real time, which says nothing about a replayed clock.
        self._follows_ttls = follows_ttls

    def tick(self) -> None:
        """Read the clock once for all the replies that arrived together."""
        self.now_s = self._read_clock()

    def add(
        self, frame: Frame, index: int, op: int, db: int, size_bytes: int, ttl_s: float
    ) -> None:
        if self.consume is None:
            return
        if not self._follows_ttls:
            ttl_s = 0
        if self.miss_timer is not None and op in (MISS, WRITE, DELETE):
            waited_s = self.miss_timer.follow(op, db, frame.argument(index))
            if waited_s:
                frame.record(index, self.batch, self.now_s, Op.WAITED, db, 0, waited_s)
        frame.record(index, self.batch, self.now_s, op, db, size_bytes, ttl_s)
        if self.batch.count >= MAX_BATCH_ACCESSES or self.batch.key_bytes >= MAX_BATCH_KEY_BYTES:
            self.flush()

    def add_fetch(
        self, db: int, key: bytes, size_bytes: int, took_s: float, stored_ttl_s: float | None
    ) -> None:
        """One miss that went to an origin. The TTL is None if nothing was stored."""
        self.tick()
        took_s = 0 if self.miss_timer is None else min(took_s, self.miss_timer.cap_s)
        if stored_ttl_s is None:
            self.batch.append(self.now_s, Op.UNSTORED, key, size_bytes, took_s, db)
        else:
            self.batch.append(self.now_s, MISS, key, 0, 0, db)
            if took_s:
                self.batch.append(self.now_s, Op.WAITED, key, 0, took_s, db)
            ttl_s = stored_ttl_s if self._follows_ttls else 0
            self.batch.append(self.now_s, WRITE, key, size_bytes, ttl_s, db)
        if self.batch.count >= MAX_BATCH_ACCESSES:
            self.flush()

    def flush(self) -> None:
        try:
            if self.consume is not None and self.batch.count:
                self.consume(self.batch)
        except Exception:
            # A fault in the policy may cost money, but never a reply.
            self.faults += 1
            if self.faults.bit_count() == 1:
                log.exception("The policy failed on a batch of accesses (%d so far)", self.faults)
        finally:
            self.batch.clear()
