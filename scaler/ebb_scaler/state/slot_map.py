"""The slot map as it is saved: enough to find every key again after a crash in mid-resize."""

import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ebb_policy.slots import SLOT_COUNT


@dataclass(frozen=True)
class SlotMap:
    owners: Sequence[int] = ()
    """The shard that serves each slot."""
    sources: dict[int, int] = field(default_factory=dict)
    """For each slot on the move, the shard that may still hold some of its keys."""

    @cached_property
    def holders(self) -> list[int]:
        """The shards that have slots or keys, in order."""
        return sorted({*self.owners, *self.sources.values()})

    def moved_to(self, owners: Sequence[int]) -> "SlotMap":
        """Begin a move. None may be under way."""
        return SlotMap(owners, {s: old for s, old in enumerate(self.owners) if old != owners[s]})

    def sent_back(self, slots: Collection[int]) -> "SlotMap":
        """Turn the moves of these slots around. The others must have finished."""
        return self.settled().moved_to(
            [self.sources[slot] if slot in slots else new for slot, new in enumerate(self.owners)]
        )

    def settled(self) -> "SlotMap":
        return SlotMap(self.owners)

    def without_moves_of(self, lost: Collection[int]) -> "SlotMap":
        """A slot that was moving to or from one of these stays with the other end."""
        owners = [
            self.sources.get(slot, owner) if owner in lost else owner
            for slot, owner in enumerate(self.owners)
        ]
        sources = {s: old for s, old in self.sources.items() if old not in (*lost, owners[s])}
        return SlotMap(owners, sources)

    def to_json(self) -> list[dict[str, Any]]:
        runs = itertools.groupby(
            (owner, self.sources.get(slot)) for slot, owner in enumerate(self.owners)
        )
        return [
            {"count": len(list(run)), "owner": owner, "source": source}
            for (owner, source), run in runs
        ]

    @classmethod
    def from_json(cls, data: list[dict[str, Any]]) -> "SlotMap":
        if sum(run["count"] for run in data) != SLOT_COUNT:
            raise ValueError("it does not cover every slot")
        runs = [run for run in data for _ in range(run["count"])]
        sources = {
            slot: run["source"] for slot, run in enumerate(runs) if run["source"] is not None
        }
        return cls([run["owner"] for run in runs], sources)
