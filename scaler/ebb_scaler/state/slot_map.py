"""The slot map as it is saved: enough to find every key again after a crash in mid-resize."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ebb_policy.slots import SLOT_COUNT
from ebb_scaler.backend.endpoint import Instance

MAX_FORMER_NAMES = 1024


@dataclass(frozen=True)
class SlotMap:
    names: dict[int, str] = field(default_factory=dict)
    """The instance behind each shard that has slots or keys."""
    owners: Sequence[int] = ()
    """The shard that serves each slot."""
    sources: dict[int, int] = field(default_factory=dict)
    """For each slot on the move, the shard that may still hold some of its keys."""
    known: tuple[str, ...] = ()
    """Every server that has had slots. What it holds in slots that it lacks is ours, and stale."""

    def moved_to(self, owners: Sequence[int], instances: Iterable[Instance]) -> "SlotMap":
        """Begin a move. None may be under way."""
        sources = {slot: old for slot, old in enumerate(self.owners) if old != owners[slot]}
        names = self.names | {instance.shard: instance.name for instance in instances}
        return replace(self, names=names, owners=owners)._with(sources)

    def reversed(self) -> "SlotMap":
        """Turn a move around."""
        owners = [self.sources.get(slot, owner) for slot, owner in enumerate(self.owners)]
        return replace(self, owners=owners)._with(
            {slot: self.owners[slot] for slot in self.sources}
        )

    def settled(self) -> "SlotMap":
        return self._with({})

    def without(self, lost: set[int]) -> "SlotMap":
        """Give up the keys of these shards, and share out their slots."""
        left = sorted(self.names.keys() - lost)
        if not left:
            return SlotMap(known=self.known)
        owners = [
            left[slot * len(left) // SLOT_COUNT] if owner in lost else owner
            for slot, owner in enumerate(self.owners)
        ]
        sources = {s: old for s, old in self.sources.items() if not {old, self.owners[s]} & lost}
        return replace(self, owners=owners)._with(sources)

    def _with(self, sources: dict[int, int]) -> "SlotMap":
        names = {shard: self.names[shard] for shard in sorted({*self.owners, *sources.values()})}
        former = [name for name in self.known if name not in names.values()]
        return SlotMap(names, self.owners, sources, (*former[-MAX_FORMER_NAMES:], *names.values()))

    def to_json(self) -> dict[str, Any]:
        runs = itertools.groupby(
            (owner, self.sources.get(slot)) for slot, owner in enumerate(self.owners)
        )
        return {
            "instances": [{"shard": shard, "name": name} for shard, name in self.names.items()],
            "slots": [
                {"count": len(list(run)), "owner": owner, "source": source}
                for (owner, source), run in runs
            ],
            "known": list(self.known),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "SlotMap":
        names = {int(each["shard"]): str(each["name"]) for each in data["instances"]}
        if sum(run["count"] for run in data["slots"]) != SLOT_COUNT:
            raise ValueError("it does not cover every slot")
        runs = [run for run in data["slots"] for _ in range(run["count"])]
        sources = {
            slot: run["source"] for slot, run in enumerate(runs) if run["source"] is not None
        }
        return cls(names, [run["owner"] for run in runs], {}, tuple(data["known"]))._with(sources)
