"""The instances behind the proxy and the slots that each serves."""

import asyncio
import random
import ssl
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Sequence, Set
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import TypeVar

from ebb_policy.classes.globs import Homes
from ebb_policy.slots import key_slot
from ebb_proxy.accesses.recorder import Recorder
from ebb_proxy.backends.backend import Backend
from ebb_proxy.backends.fills import Fills
from ebb_proxy.backends.link import CHECKS_PER_TIMEOUT
from ebb_proxy.backends.links import LinkOptions, Links
from ebb_proxy.resp.replies import decode
from ebb_proxy.routing.router import Router
from ebb_proxy.routing.slot_map_lock import SlotMapLock
from ebb_proxy.transport.stats import Stats
from ebb_proxy.transport.writer import Turn
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.interface import Fence, Listener
from ebb_scaler.backend.keys import Key
from ebb_scaler.supervisor import supervise

# A pass over all keys is made again if slots or shared keys changed under it, but only so often.
MAX_PASSES = 3
WATCHDOG_JOB = "watchdog"

T = TypeVar("T")


class FleetObserver:
    """Something with state on the instances, which must follow a resize."""

    async def attached(self, backend: Backend) -> None:
        """The instance is about to get its first slots."""

    async def keys_leaving(self, leaves: Callable[[Key], bool]) -> None:
        """These are about to be moved or borrowed. Their instances are paused."""

    async def slots_moving(self, moves: Callable[[Key], bool]) -> None:
        """These keys change owner as soon as this returns. Every instance is paused."""
        await self.keys_leaving(moves)

    async def slots_moved(self) -> None:
        """The new slot map is in force, and every instance is still paused."""

    def watched(self, keys: Set[Key]) -> set[Key]:
        """Those of which it must hear if a command changes them while they are borrowed."""
        return set()

    def changed(self, keys: Set[Key]) -> None:
        """A command has changed these while they were borrowed."""


class Fleet(ABC):
    listener: Listener
    """Set before the first instance is connected."""

    def __init__(self, recorder: Recorder, link_options: LinkOptions, sharded: bool) -> None:
        self.recorder = recorder
        self.link_options = link_options
        self.fence: Fence | None = None
        self.turn = Turn()
        self.stats = Stats()
        self.router = Router(sharded)
        self.slot_map_lock = SlotMapLock()
        self.fills = Fills()
        self.shards: dict[int, Backend] = {}
        self.owners: list[int] = []
        self.observers: list[FleetObserver] = []
        self.shared_keys: Sequence[bytes] = ()
        """Keys of ebbcache's own, which clients are not shown."""
        # What PTTL last said of each shared key that exists, for the counts that leave them out.
        self.shared_key_ttls: list[int] = []
        # Counts the changes that restart a SCAN. Keys only ever move forward through `scan_order`.
        # It starts at random, so that a cursor from before a restart is not trusted.
        self.generation = random.randrange(256)
        self.scan_order: list[int] = []
        self.may_drop_strays = False
        """Whether a key may be deleted from an instance that does not own its slot."""
        self._holders: set[int] = set()
        self._watchdog = supervise(WATCHDOG_JOB, self._watch)

    @property
    def requests(self) -> int:
        return self.stats.requests

    @property
    def own_lookups(self) -> int:
        return self.stats.own_lookups

    @property
    def sent_bytes(self) -> int:
        return self.turn.backend_bytes

    @property
    def hash_seed(self) -> int:
        return self.recorder.batch.seed

    @property
    def homes(self) -> Homes:
        return self.router.homes

    @property
    def timeout_s(self) -> float:
        return self.link_options.timeout_s

    @property
    def tls(self) -> ssl.SSLContext | None:
        return self.link_options.tls

    def flush_accesses(self) -> None:
        self.recorder.flush()

    async def ask_owner(self, key: bytes, command: Sequence[bytes]) -> bytes:
        """A command of the proxy's own on one key, past the gate."""
        return await self.router.backend_by_slot[key_slot(key)].ask(command)

    async def count_keys(self, count: Callable[[], Awaitable[T]]) -> T:
        """Runs a count that subtracts `shared_key_ttls`, and again if a shared key came or went."""
        after = await self._find_shared_keys()
        for _ in range(MAX_PASSES):
            before, result = after, await count()
            if (after := await self._find_shared_keys()) == before:
                break
        return result

    async def _find_shared_keys(self) -> set[bytes]:
        """Those that exist now. It also brings `shared_key_ttls` up to date."""
        asked = (self.ask_owner(key, (b"PTTL", key)) for key in self.shared_keys)
        ttls = zip(self.shared_keys, map(decode, await asyncio.gather(*asked)), strict=True)
        found = {key: ttl for key, ttl in ttls if isinstance(ttl, int) and ttl >= -1}
        self.shared_key_ttls = list(found.values())
        return set(found)

    def _connect(self, instance: Instance) -> Backend:
        links = Links(self.turn, self.recorder, instance, self.link_options, self.fence)
        links.on_new_server = self._restart_scans
        return Backend(links, self.listener, self.fills, self.stats, self.router.slot_of)

    def _restart_scans(self) -> None:
        """Each server process orders its keys in its own way, so another's cursor skips some."""
        self.generation += 1

    async def prepare(self, shard: int) -> None:
        async with self.slot_map_lock.change():
            if shard in self.shards:
                await self._prepare(self.shards[shard])

    async def _prepare(self, backend: Backend) -> None:
        for observer in self.observers:
            await observer.attached(backend)

    def detach(self, shard: int) -> None:
        backend = self.shards.pop(shard)
        backend.cut_off("it has left the pool")

    @property
    def backends(self) -> list[Backend]:
        return [self.shards[shard] for shard in sorted(self.shards)]

    @property
    def serving(self) -> list[Backend]:
        """Those that have, or may still have, keys of ours."""
        return [self.shards[shard] for shard in sorted(self._holders) if shard in self.shards]

    def keys_still(self) -> AbstractAsyncContextManager[None]:
        """With the slot map steady: inside this, no key is moved or borrowed by this process."""
        return nullcontext()

    def loan_failure(self, keys: Iterable[Key] | None = None) -> bytes | None:
        """An error, if an outage keeps one of these keys, or any key, from coming back."""
        return None

    async def bring_now(self, keys: Iterable[Key]) -> None:  # noqa: B027
        """Move those that a resize has yet to, for one who has the keys still and paused."""

    def moves_still(self) -> AbstractAsyncContextManager[None]:
        """Inside this, no resize moves a key."""
        return nullcontext()

    async def delete_at_sources(  # noqa: B027
        self, owner: Backend, keys: Sequence[Key], but: Backend | None = None
    ) -> None:
        """Delete those that a resize has yet to bring to their owner."""

    async def may_have_moved(self, since_generation: int) -> bool:
        """Whether keys may have moved against `scan_order`, which a pass over them would miss."""
        return False

    def sources_of(self, shard: int) -> set[int]:
        return set()

    @abstractmethod
    async def delete(self, shard: int, keys: Sequence[Key]) -> None: ...

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(self.link_options.timeout_s / CHECKS_PER_TIMEOUT)
            self.check()

    def check(self) -> None:
        for backend in self.backends:
            backend.check()

    def close(self) -> None:
        self._watchdog.cancel()
        for shard in list(self.shards):
            self.detach(shard)
