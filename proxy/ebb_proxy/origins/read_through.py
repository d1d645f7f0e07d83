"""Fetches a missing key once for all who want it, stores it and charges for it.

Nothing here knows the client's protocol, and the store goes through the router like any write.
"""

import asyncio
import importlib.util
import logging
import math
import time
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import asdict, dataclass

from ebb_policy.batch import Op
from ebb_policy.costs.pricing import Tariff
from ebb_policy.errors import UserError
from ebb_policy.settings import Prices
from ebb_proxy.backends.fills import Fill
from ebb_proxy.commands.command import Command
from ebb_proxy.commands.table import ONE
from ebb_proxy.origins.download import Download, OriginError
from ebb_proxy.origins.http import HttpOrigin
from ebb_proxy.origins.origin import Origin
from ebb_proxy.origins.paths import object_name
from ebb_proxy.origins.s3 import S3Origin
from ebb_proxy.origins.settings import ClassSettings
from ebb_proxy.resp import wire
from ebb_proxy.resp.frame import encode
from ebb_proxy.routing.fleet import Fleet
from ebb_proxy.transport.request import Request, make_request

log = logging.getLogger(__name__)

MAX_PENDING_PER_CLASS = 4096
_QUIET_S = 10.0
# With no effect: the policy must hear of a fill, where SET NX would look like a lock.
_STORE = Command(b"set", -3, key_specs=(ONE,), grows=True)

Outcome = bytes | OriginError | None
"""The value, why there is none to give, or None if the object does not exist."""
Waiter = Callable[[Outcome], None]


@dataclass
class Counts:
    fetches: int = 0
    absent: int = 0
    failures: int = 0
    unstored: int = 0
    shared: int = 0
    refused_keys: int = 0
    received_bytes: int = 0
    seconds: float = 0
    pending: int = 0


def _is_s3(key_class: ClassSettings) -> bool:
    return (key_class.origin or "").lower().startswith("s3:")


def check_origins(classes: Sequence[ClassSettings]) -> None:
    for key_class in filter(_is_s3, classes):
        if importlib.util.find_spec("boto3") is None:
            raise UserError(
                f"the origin of class {key_class.name} needs boto3. "
                "In a clone: pip install '.[aws]'"
            )


class _Fetch(Fill):
    def __init__(self, db: int, key: bytes, origin: Origin, counts: Counts, fleet: Fleet) -> None:
        super().__init__(db, key)
        self.origin = origin
        self.waiters: list[Waiter] = []
        self.outcome: Outcome = None
        self._counts = counts
        self._fleet = fleet
        self._download = Download()
        self._took_s = 0.0
        self._ended = asyncio.Event()
        counts.pending += 1
        fleet.fills.open(self)

    async def run(self, name: str) -> None:
        has_turn = False
        try:
            async with asyncio.timeout(self.origin.settings.origin_timeout):
                has_turn = await self.origin.turns.acquire()
                self.outcome = await self.origin.fetch(name, self._download)
        except TimeoutError:
            self.outcome = failure(self.origin, "it did not answer within origin_timeout")
        except OriginError as error:
            self.outcome = failure(self.origin, str(error))
        except Exception as error:
            self.outcome = failure(self.origin, f"the fetch failed ({type(error).__name__})")
        if self._download.asked_at_s is not None:
            self._took_s = time.monotonic() - self._download.asked_at_s
        try:
            if isinstance(self.outcome, bytes) and not self.overtaken and self._ttl_s > 0:
                self._store(self.outcome)
                await self._ended.wait()
            else:
                self._end(stored=False)
        finally:
            if has_turn:
                self.origin.turns.release()

    @property
    def _ttl_s(self) -> float:
        return min(self.origin.settings.origin_ttl or math.inf, self._download.fresh_for_s)

    def _store(self, value: bytes) -> None:
        ttl_s = self._ttl_s
        expiry = [b"PX", b"%d" % max(1, round(ttl_s * 1000))] if ttl_s < math.inf else []
        frame = encode([b"SET", self.name, value, b"NX", *expiry])
        self._fleet.router.dispatch(make_request(frame, _STORE, self.db, 2, self))

    def on_reply(self, request: Request, reply: bytes) -> None:
        # At once, so that the policy hears of this before any later command on the key.
        self._end(stored=reply == wire.OK)

    def _end(self, stored: bool) -> None:
        outcome, counts, recorder = self.outcome, self._counts, self._fleet.recorder
        received_bytes = self._download.received_bytes
        counts.pending -= 1
        counts.fetches += 1
        counts.absent += outcome is None
        counts.failures += isinstance(outcome, OriginError)
        counts.unstored += isinstance(outcome, bytes) and not stored
        counts.received_bytes += received_bytes
        counts.seconds += self._took_s
        if stored and isinstance(outcome, bytes):
            ttl_s = self._ttl_s if self._ttl_s < math.inf else 0
            recorder.add_fetch(self.db, self.name, len(outcome), self._took_s, ttl_s)
            # Those who shared the fetch were served by the cache.
            frame = encode([self.name])
            for _ in self.waiters[1:]:
                recorder.add(frame, 0, Op.HIT, self.db, len(outcome), 0)
        elif self._download.asked_at_s is not None:
            recorder.add_fetch(self.db, self.name, received_bytes, self._took_s, None)
        self._fleet.fills.close(self)
        self._ended.set()
        for waiter in self.waiters:
            waiter(outcome)


def failure(origin: Origin, reason: str) -> OriginError:
    return OriginError(f"the origin of class {origin.settings.name} failed: {reason}")


def _origin_settings(key_class: ClassSettings) -> list[object]:
    return [value for name, value in key_class if name == "name" or name.startswith("origin")]


class ReadThrough:
    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        self._tariff = Tariff(Prices())
        self._by_class: list[Origin | None] = [None]
        self._counts: dict[str, Counts] = {}
        self._open: set[Origin] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._fetches: dict[asyncio.Task[None], _Fetch] = {}
        self._quiet_until_s = 0.0

    @property
    def any(self) -> bool:
        return any(self._by_class)

    def use(self, classes: Sequence[ClassSettings]) -> None:
        """Fetches under way are still answered, but store nothing if their key's origin changed."""
        old = set(filter(None, self._by_class))
        self._by_class = [None, *(self._origin_for(each, old) for each in classes)]
        self._tariff = Tariff(Prices(), classes)
        names = [each.name for each in classes if each.origin]
        self._counts = {name: self._counts.get(name) or Counts() for name in names}
        for fetch in self._fetches.values():
            fetch.overtaken |= self.origin_of(fetch.name) is not fetch.origin
        for origin in old.difference(self._by_class):
            self._start(self._retire(origin))

    def _origin_for(self, key_class: ClassSettings, old: set[Origin]) -> Origin | None:
        if key_class.origin is None:
            return None
        for origin in old:
            if _origin_settings(origin.settings) == _origin_settings(key_class):
                return origin
        origin = S3Origin(key_class) if _is_s3(key_class) else HttpOrigin(key_class)
        self._open.add(origin)
        return origin

    def origin_of(self, key: bytes) -> Origin | None:
        return self._by_class[self._tariff.class_index(key)]

    def can_fetch(self, key: bytes) -> bool:
        """If so, the front records no miss for it: `fetch` does, once for all who wait."""
        origin = self.origin_of(key)
        return origin is not None and _object_name(origin, key) is not None

    def fetch(self, db: int, key: bytes, waiter: Waiter) -> None:
        """Call after a miss. `waiter` is called once, perhaps at once, and after any store."""
        origin = self.origin_of(key)
        if origin is None:
            waiter(None)
            return
        counts = self._counts[origin.settings.name]
        name = _object_name(origin, key)
        fetch = self.fleet.fills.joinable(db, key)
        if name is None:
            counts.refused_keys += 1
            waiter(None)
        elif isinstance(fetch, _Fetch):
            counts.shared += 1
            fetch.waiters.append(waiter)
        elif counts.pending >= MAX_PENDING_PER_CLASS:
            counts.failures += 1
            waiter(failure(origin, f"{MAX_PENDING_PER_CLASS} fetches are waiting for it already"))
        else:
            fetch = _Fetch(db, key, origin, counts, self.fleet)
            fetch.waiters.append(waiter)
            task = self._start(fetch.run(name))
            self._fetches[task] = fetch
            task.add_done_callback(self._forget)

    def _start(self, job: Coroutine[None, None, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _forget(self, task: asyncio.Task[None]) -> None:
        outcome = self._fetches.pop(task).outcome
        if isinstance(outcome, OriginError) and time.monotonic() > self._quiet_until_s:
            self._quiet_until_s = time.monotonic() + _QUIET_S
            log.warning("A read got an error because %s", outcome)

    async def _retire(self, origin: Origin) -> None:
        if under_way := [task for task, fetch in self._fetches.items() if fetch.origin is origin]:
            await asyncio.wait(under_way)
        await origin.close()
        self._open.discard(origin)

    def status(self) -> dict[str, dict[str, float]]:
        return {name: asdict(counts) for name, counts in self._counts.items()}

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        while self._open:
            await self._open.pop().close()


def _object_name(origin: Origin, key: bytes) -> str | None:
    return object_name(key, origin.settings.origin_strip_prefix.encode())
