"""Brings the keys of newly assigned slots to one instance.

Nothing writes to a moving slot on its old instance, and a key is served from the new one only
after the old one has dropped it. So a key is never current in two places, and a move that is
interrupted anywhere can simply be done again.
"""

import asyncio
from collections.abc import Iterable, Iterator
from typing import Any

from ebb_policy.slots import key_slot
from ebb_proxy.backends.backend import Backend
from ebb_proxy.routing.standalone.copy_by_commands import rebuild
from ebb_proxy.transport.request import SAME_TAG
from ebb_proxy.transport.stats import Stats
from ebb_scaler.backend.keys import Key, scan_keys
from ebb_scaler.backend.replies import BackendError

MAX_BATCH_KEYS = 128
MAX_BATCH_BYTES = 256_000
# Keys known to have arrived skip a round trip. Forgetting one costs only that trip.
MAX_REMEMBERED_KEYS = 50_000
MAX_REMEMBERED_KEY_BYTES = 256
# Tagged keys beyond this are moved as they are found, not listed.
MAX_LISTED_KEYS = 200_000


class KeyMover:
    def __init__(self, target: Backend, source_by_slot: dict[int, Backend], stats: Stats) -> None:
        self.target = target
        self.source_by_slot = source_by_slot
        # Held while keys are in two places. Commands that span the keyspace take it too.
        self.lock = asyncio.Lock()
        self._stats = stats
        self._arrived: set[Key] = set()
        self._tagged: dict[Backend, dict[int, list[Key]]] = {}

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
                        await self._move(source, db, names)
                except BackendError as error:
                    failures |= {(db, name): error for name in names}
                else:
                    if in_demand:
                        self._remember(db, names)
        return failures

    async def _fetch_tagged(self, source: Backend, slot: int) -> None:
        """A script may use any key with its hash tag. One pass lists them, for every slot."""
        if source not in self._tagged:
            by_slot: dict[int, list[Key]] = {}
            room = MAX_LISTED_KEYS
            async for db, names in scan_keys(source, pattern=b"*{*}*"):
                keys = [(db, name) for name in names if self.source_of((db, name)) is source]
                if (room := room - len(keys)) < 0:
                    await self.fetch_or_raise(keys)
                    continue
                for key in keys:
                    by_slot.setdefault(key_slot(key[1]), []).append(key)
            self._tagged[source] = by_slot
        await self.fetch_or_raise(self._tagged[source].get(slot, []))
        self._tagged[source].pop(slot, None)

    async def fetch_or_raise(self, keys: list[Key]) -> None:
        for error in (await self.fetch(keys, in_demand=False)).values():
            raise BackendError(str(error))

    def _remember(self, db: int, names: list[bytes]) -> None:
        if len(self._arrived) > MAX_REMEMBERED_KEYS:
            self._arrived.clear()
        self._arrived.update((db, name) for name in names if len(name) <= MAX_REMEMBERED_KEY_BYTES)

    async def _move(self, source: Backend, db: int, names: list[bytes]) -> None:
        usages = await source.call_many([(b"MEMORY", b"USAGE", name) for name in names], db)
        # A server that will not tell a size gets its keys moved one at a time.
        sizes = {
            name: usage if isinstance(usage, int) else MAX_BATCH_BYTES
            for name, usage in zip(names, usages, strict=True)
            if usage is not None
        }
        for batch in _batches(sizes):
            size_bytes = sum(sizes[name] for name in batch)
            await self.target.reserve(size_bytes)
            await self._copy(source, db, batch)
            await source.call(b"UNLINK", *batch, db=db)
            self._stats.moved_keys += len(batch)
            self._stats.moved_bytes += size_bytes

    async def _copy(self, source: Backend, db: int, names: list[bytes]) -> None:
        # DUMP resets the idle time, so that is read first.
        questions = ((b"OBJECT", b"IDLETIME"), (b"DUMP",), (b"PEXPIRETIME",))
        answers = await source.call_many([(*q, name) for name in names for q in questions], db)
        restores = []
        for index, name in enumerate(names):
            idle_s, payload, expires_at_ms = answers[3 * index : 3 * index + 3]
            if _checked(payload) is None or _checked(expires_at_ms) == -2:
                continue
            idle = (b"IDLETIME", b"%d" % idle_s) if isinstance(idle_s, int) else ()
            expiry = b"%d" % max(expires_at_ms, 0)
            restores.append((b"RESTORE", name, expiry, payload, b"ABSTTL", *idle))

        for restore, reply in zip(restores, await self.target.call_many(restores, db), strict=True):
            # BUSYKEY: an interrupted move got this far. OOM: the target could not hold the key
            # even by evicting, so it is evicted itself.
            if isinstance(reply, BackendError) and not str(reply).startswith(("BUSYKEY", "OOM")):
                if "payload version" not in str(reply):
                    raise reply
                await rebuild(source, self.target, db, restore[1], int(restore[2]))


def _checked(reply: Any) -> Any:
    if isinstance(reply, BackendError):
        raise reply
    return reply


def _batches(size_by_name: dict[bytes, int]) -> Iterator[list[bytes]]:
    batch: list[bytes] = []
    batch_bytes = 0
    for name, size_bytes in size_by_name.items():
        if batch and batch_bytes + size_bytes > MAX_BATCH_BYTES:
            yield batch
            batch, batch_bytes = [], 0
        batch.append(name)
        batch_bytes += size_bytes
    if batch:
        yield batch
