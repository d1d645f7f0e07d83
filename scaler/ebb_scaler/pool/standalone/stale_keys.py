"""Keys that a server holds in slots that are not its own.

Such a key may have been overwritten or deleted elsewhere since, so it must not come to be served.
On a user's server only the operator can say what becomes of it.
"""

from collections import Counter
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager

from ebb_policy.errors import UserError
from ebb_policy.slots import SLOT_COUNT
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.keys import scan_keys
from ebb_scaler.backend.replies import Server
from ebb_scaler.context import Context
from ebb_scaler.losses import Cause
from ebb_scaler.pool.standalone.interface import StandalonePath
from ebb_scaler.state.home import Home

EVERY_SLOT = range(SLOT_COUNT)
PAGE_TIMEOUT_S = 10.0


class Doubt(UserError):
    """A server cannot be used until the operator has acted. Nothing on it was changed."""


class StaleKeys:
    def __init__(self, context: Context, path: StandalonePath, owned: bool) -> None:
        self.owned = owned
        self.observes = context.setup.scaler.mode == "observe"
        self.settings = context.setup.pool
        self.home = Home()
        """By which keys are taken to lie."""
        self._losses = context.losses
        self._path = path

    def trusts(self, instance: Instance) -> bool:
        return str(instance.endpoint) in self.settings.trust_keys_on

    def may_discard(self, instance: Instance) -> bool:
        return str(instance.endpoint) in self.settings.discard_keys_on and not self.observes

    def doubt(self, instance: Instance, what: str) -> Doubt:
        at = instance.endpoint
        unless = ", which observe mode does not act on" if self.observes else ""
        return Doubt(
            f"{instance.name} {what}. They may be stale, so they are neither served nor deleted. "
            f"If they are current, add {at} to pool.trust_keys_on. To have them deleted, add it "
            f"to pool.discard_keys_on{unless}. Then reload or start again"
        )

    async def count(self, instance: Instance, enough: int | None = None) -> Counter[int]:
        """The number of keys in each slot, among all of its keys or the first `enough`."""
        counts: Counter[int] = Counter()
        with self._reach(instance) as server:
            async for db, names in scan_keys(server):
                counts.update(self.home.keys.slot(db, name) for name in names)
                if enough is not None and counts.total() >= enough:
                    break
        return counts

    async def admit(self, joiners: Sequence[Instance]) -> dict[int, set[int]]:
        """Returns, by shard, the slots in which a trusted server brings keys. Raises Doubt."""
        holding = [each for each in joiners if await self.count(each, enough=1)]
        for each in holding:
            if not self.trusts(each) and not self.may_discard(each):
                raise self.doubt(each, "cannot join the pool while it holds keys of its own")
        for each in holding:
            if self.may_discard(each):
                await self.discard(each, EVERY_SLOT)
        return {each.shard: set(await self.count(each)) for each in holding if self.trusts(each)}

    async def clear(self, gains: Mapping[Instance, set[int]]) -> None:
        """Make sure that these members hold nothing stale in the slots that they are to get."""
        gains = {each: slots for each, slots in gains.items() if slots and not self.trusts(each)}
        for each, slots in gains.items():
            if self.may_discard(each) or (self.owned and not self.observes):
                continue
            counts = await self.count(each)
            if keys := sum(counts[slot] for slot in slots):
                raise self.doubt(each, f"already holds {keys} keys in slots that it would get")
        for each, slots in gains.items():
            if self.may_discard(each) or (self.owned and not self.observes):
                await self.discard(each, slots)

    async def discard(self, instance: Instance, slots: Container[int]) -> None:
        deleted = 0
        try:
            with self._reach(instance) as server:
                async for db, names in scan_keys(server):
                    if stale := [n for n in names if self.home.keys.slot(db, n) in slots]:
                        deleted += await server.call(b"UNLINK", *stale, db=db)
        finally:
            if deleted:
                message = f"Deleted {deleted} keys from {instance.name} that could have been stale"
                self._losses.record(Cause.DISCARDED, message, deleted)

    @contextmanager
    def _reach(self, instance: Instance) -> Iterator[Server]:
        # A shard's own connections are sure to lead to the right server.
        shard = self._path.shards.get(instance.shard)
        if shard and shard.instance == instance and not shard.is_cut_off:
            yield shard
        else:
            with closing(self._path.probe(instance, PAGE_TIMEOUT_S, fenced=True)) as probe:
                yield probe
