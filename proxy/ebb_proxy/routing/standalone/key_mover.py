"""Brings the keys of newly assigned slots to one instance.

Nothing adds a key to a moving slot on its old instance, and a key is served from the new one only
after the old one has dropped it. So a key is never current in two places, and a move that is
interrupted anywhere can simply be done again, or be turned around.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager
from typing import Any

from ebb_policy.slots import key_slot
from ebb_proxy.backends.backend import Backend
from ebb_proxy.routing.standalone.copy_by_commands import PAGE_BYTES, copy_in_parts, expiries_ms
from ebb_proxy.transport.request import SAME_TAG
from ebb_proxy.transport.stats import Stats
from ebb_scaler.backend.interface import Listener
from ebb_scaler.backend.keys import Key, scan_keys
from ebb_scaler.backend.replies import BackendError, NoRoom

MAX_BATCH_KEYS = 128
MAX_BATCH_BYTES = 256_000
# Of an instance. A batch then fits, dump and all, in the room that clients' writes leave free.
BATCH_SHARE = 1 / 160
# A dump is held twice beside the key that it makes, so a key above this share goes in parts.
LARGEST_DUMPED_SHARE = 1 / 32
MAX_DUMPED_BYTES = 16 * 2**20
MAX_TRIES = 4
# Keys known to have arrived skip a round trip. Forgetting one costs only that trip.
MAX_REMEMBERED_KEYS = 50_000
MAX_REMEMBERED_KEY_BYTES = 256
# Tagged keys beyond this are moved as they are found, not listed.
MAX_LISTED_KEYS = 200_000


class KeyMover:
    def __init__(self, target: Backend, listener: Listener, stats: Stats) -> None:
        self.target = target
        self.source_by_slot: dict[int, Backend] = {}
        self._listener = listener
        # Held while keys are in two places. Commands that span the keyspace take it too.
        self.lock = asyncio.Lock()
        self._stats = stats
        self._arrived: set[Key] = set()
        self._tagged: dict[Backend, dict[int, list[Key]]] = {}

    def begin(self, source_by_slot: dict[int, Backend]) -> None:
        """Call with the lock held. What had arrived may since have gone back."""
        self.source_by_slot, self._arrived, self._tagged = source_by_slot, set(), {}

    def source_of(self, key: Key) -> Backend | None:
        return self.source_by_slot.get(key_slot(key[1]))

    def awaits(self, key: Key) -> bool:
        return key not in self._arrived and key_slot(key[1]) in self.source_by_slot

    async def fetch(self, keys: Iterable[Key], in_demand: bool) -> dict[Key, BackendError]:
        """Move these keys if they have not moved yet. Returns those that failed, and why."""
        groups: dict[tuple[Backend, int], list[bytes]] = {}
        failures: dict[Key, BackendError] = {}
        for key in dict.fromkeys(keys):
            source = self.source_of(key)
            if source is None or key in self._arrived:
                continue
            if key[0] != SAME_TAG:
                groups.setdefault((source, key[0]), []).append(key[1])
                continue
            try:
                await self._fetch_tagged(source, key_slot(key[1]))
                self._remember(SAME_TAG, [key[1]])
            except BackendError as error:
                failures[key] = error

        for (source, db), all_names in groups.items():
            for start in range(0, len(all_names), MAX_BATCH_KEYS):
                names = all_names[start : start + MAX_BATCH_KEYS]
                try:
                    async with self.lock:
                        names = [name for name in names if self.source_of((db, name)) is source]
                        stuck = await self._move(source, db, names)
                except BackendError as error:
                    failures |= {(db, name): error for name in names}
                else:
                    failures |= {(db, name): why for name, why in stuck.items()}
                    if in_demand:
                        self._remember(db, [name for name in names if name not in stuck])
        return failures

    @asynccontextmanager
    async def holding(self, key: Key) -> AsyncIterator[Backend | None]:
        """Keep a key from moving. Gives its source, if that still has it."""
        async with self.lock:
            source = self.source_of(key)
            yield source if source and await source.call(b"EXISTS", key[1], db=key[0]) else None

    async def _fetch_tagged(self, source: Backend, slot: int) -> None:
        """A script may use any key with its hash tag. One pass lists them, for every slot."""
        tagged = self._tagged
        if source not in tagged:
            by_slot: dict[int, list[Key]] = {}
            room = MAX_LISTED_KEYS
            async for db, names in scan_keys(source, pattern=b"*{*}*"):
                keys = [(db, name) for name in names if self.source_of((db, name)) is source]
                if (room := room - len(keys)) < 0:
                    await self.fetch_or_raise(keys)
                    continue
                for key in keys:
                    by_slot.setdefault(key_slot(key[1]), []).append(key)
            tagged[source] = by_slot
        await self.fetch_or_raise(tagged[source].get(slot, []))
        tagged[source].pop(slot, None)

    async def fetch_or_raise(self, keys: list[Key]) -> None:
        for error in (await self.fetch(keys, in_demand=False)).values():
            raise error

    def _remember(self, db: int, names: list[bytes]) -> None:
        if len(self._arrived) > MAX_REMEMBERED_KEYS:
            self._arrived.clear()
        self._arrived.update((db, name) for name in names if len(name) <= MAX_REMEMBERED_KEY_BYTES)

    async def _move(self, source: Backend, db: int, names: list[bytes]) -> dict[bytes, NoRoom]:
        """Returns the keys that found no room. They stay where they were."""
        stuck: dict[bytes, NoRoom] = {}
        usages = await source.call_many([(b"MEMORY", b"USAGE", name) for name in names], db)
        # A server that will not tell a size gets its keys moved one at a time.
        sizes = {
            name: usage if isinstance(usage, int) else MAX_BATCH_BYTES
            for name, usage in zip(names, usages, strict=True)
            if usage is not None
        }
        largest_bytes = min(
            LARGEST_DUMPED_SHARE * self.target.room.capacity_bytes, MAX_DUMPED_BYTES
        )
        batch_bytes = min(BATCH_SHARE * self.target.room.capacity_bytes, MAX_BATCH_BYTES)
        for batch in _batches(sizes, batch_bytes):
            size_bytes = sum(sizes[name] for name in batch)
            in_parts = size_bytes > max(largest_bytes, batch_bytes)
            try:
                await self._copy_with_room(source, db, batch, size_bytes, in_parts)
            except NoRoom as error:
                stuck |= dict.fromkeys(batch, error)
                continue
            await source.call(b"UNLINK", *batch, db=db)
            self.target.arrived_bytes += size_bytes
            self._stats.moved_keys += len(batch)
            self._stats.moved_bytes += size_bytes
        return stuck

    async def _copy_with_room(
        self, source: Backend, db: int, names: list[bytes], size_bytes: int, in_parts: bool
    ) -> None:
        """Returns only once the target holds every one that the source still has."""
        need_bytes = size_bytes + 2 * (PAGE_BYTES if in_parts else size_bytes)
        for tries in range(MAX_TRIES):
            if tries or not self.target.take_room(need_bytes):
                await self._listener.make_room(self.target.shard, need_bytes)
                self.target.written_bytes += size_bytes
            try:
                if not (in_parts and await copy_in_parts(source, self.target, db, names[0])):
                    await self._restore(source, db, names)
                return
            except BackendError as error:
                if not str(error).startswith("OOM"):
                    raise
                # A key can take more room there than it did here.
                need_bytes += need_bytes // 8
        raise NoRoom(f"OOM {self.target.instance.name} has no room for keys that must move to it")

    async def _restore(self, source: Backend, db: int, names: list[bytes]) -> None:
        # DUMP resets the idle time, so that is read first.
        questions = ((b"OBJECT", b"IDLETIME"), (b"DUMP",))
        answers = await source.call_many([(*q, name) for name in names for q in questions], db)
        restores = []
        for index, expires_at_ms in enumerate(await expiries_ms(source, db, names)):
            idle_s, payload = answers[2 * index : 2 * index + 2]
            if _checked(payload) is None or expires_at_ms is None:
                continue
            idle = (b"IDLETIME", b"%d" % idle_s) if isinstance(idle_s, int) else ()
            # The source's copy is the current one, whatever the target holds under that name.
            options = (b"ABSTTL", b"REPLACE", *idle)
            restores.append((b"RESTORE", names[index], b"%d" % expires_at_ms, payload, *options))

        for restore, reply in zip(restores, await self.target.call_many(restores, db), strict=True):
            if isinstance(reply, BackendError) and not (
                "payload version" in str(reply)
                and await copy_in_parts(source, self.target, db, restore[1])
            ):
                raise reply


def _checked(reply: Any) -> Any:
    if isinstance(reply, BackendError):
        raise reply
    return reply


def _batches(size_by_name: dict[bytes, int], most_bytes: float) -> Iterator[list[bytes]]:
    batch: list[bytes] = []
    batch_bytes = 0
    for name, size_bytes in size_by_name.items():
        if batch and batch_bytes + size_bytes > most_bytes:
            yield batch
            batch, batch_bytes = [], 0
        batch.append(name)
        batch_bytes += size_bytes
    if batch:
        yield batch
