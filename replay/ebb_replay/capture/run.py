"""Writes what a tap hears to a file, with keys that cannot be read back."""

import hashlib
import math
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import BinaryIO

import numpy as np

from ebb_policy.errors import UserError
from ebb_replay.capture.fills import FillJoiner
from ebb_replay.capture.memcached_tap import MemcachedTap
from ebb_replay.capture.redis_tap import RedisTap
from ebb_replay.capture.tap import Request, Tap
from ebb_replay.live.connection import parse_endpoint
from ebb_replay.traces.files.capture import FACT_KINDS, HEADER, RECORD, ServerFacts

BATCH_S = 0.25
FACTS_EVERY_S = 10.0
_MEMCACHED = "memcached://"
_MEMCACHED_PORT = 11211


@dataclass(frozen=True)
class Captured:
    heard: int = 0
    elapsed_s: float = 0.0
    server: ServerFacts = field(default_factory=ServerFacts)
    written: int = 0
    """Fewer than were heard, as a miss and its fill become one."""
    first_s: float = math.inf
    last_s: float = -math.inf
    failure: str | None = None
    """Why it ended early, unless the user ended it."""

    @property
    def span_s(self) -> float:
        """The length that readers of the trace will find."""
        return max(self.last_s - self.first_s, 0.0)

    def after_writing(self, requests: list[Request]) -> "Captured":
        times_s = [each.at_s for each in requests]
        return replace(
            self,
            written=self.written + len(requests),
            first_s=min([self.first_s, *times_s]),
            last_s=max([self.last_s, *times_s]),
        )


def open_tap(url: str) -> Tap:
    if not url.startswith(_MEMCACHED):
        return RedisTap(parse_endpoint(url))
    address = url.removeprefix(_MEMCACHED)
    endpoint = parse_endpoint(address)
    has_port = address.rstrip("/").endswith(f":{endpoint.port}")
    return MemcachedTap(endpoint if has_port else replace(endpoint, port=_MEMCACHED_PORT))


def capture(
    tap: Tap, file: BinaryIO, duration_s: float, goes_on: Callable[[Captured], bool]
) -> Captured:
    """`goes_on` hears of the progress, and may end it. Raises OSError if the file fails."""
    # The salt is kept nowhere, so not even a guessed key can be confirmed.
    salt, joiner = secrets.token_bytes(16), FillJoiner()
    started_s, done, told_s = time.monotonic(), Captured(), 0.0
    file.write(HEADER)
    while done.elapsed_s < duration_s and goes_on(done):
        try:
            batch = tap.listen(min(time.monotonic() + BATCH_S, started_s + duration_s))
        except UserError as error:
            done = replace(done, failure=str(error))
            break
        elapsed_s = time.monotonic() - started_s
        for requests in joiner.add(batch, elapsed_s - done.elapsed_s):
            file.write(_records(requests, salt))
            done = done.after_writing(requests)
        heard = done.heard + len(batch.requests)
        done = replace(done, heard=heard, elapsed_s=elapsed_s, server=tap.facts())
        if elapsed_s > told_s + FACTS_EVERY_S:
            told_s = elapsed_s
            file.write(_fact_records(done.server))
            file.flush()
    for requests in joiner.rest():
        file.write(_records(requests, salt))
        done = done.after_writing(requests)
    file.write(_fact_records(done.server))
    return done


def _records(requests: list[Request], salt: bytes) -> bytes:
    def hashed(each: Request) -> int:
        digest = hashlib.blake2b(b"%d %b" % (each.db, each.key), digest_size=8, key=salt).digest()
        return int.from_bytes(digest)

    rows = [
        (each.at_s, hashed(each), each.size_bytes, each.ttl_s, min(len(each.key), 8192), each.kind)
        for each in requests
    ]
    return np.array(rows, RECORD).tobytes()


def _fact_records(facts: ServerFacts) -> bytes:
    rows = [(0, 0, getattr(facts, name), 0, 0, kind) for name, kind in FACT_KINDS.items()]
    return np.array(rows, RECORD).tobytes()
