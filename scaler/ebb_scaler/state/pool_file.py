"""`pool.json`: the slot map, and the servers that it is about."""

import asyncio
from collections.abc import Sequence
from typing import Any

from ebb_scaler.state.folder import DamagedState, StateError, StateFolder
from ebb_scaler.state.roster import Identity, Known, Roster
from ebb_scaler.state.slot_map import SlotMap


class PoolFile:
    def __init__(self, state: StateFolder | None) -> None:
        """Without a folder nothing is saved, which suits instances that end with ebbcache."""
        self.roster = Roster()
        self.slot_map = SlotMap()
        """As last saved, which is a moment before it takes effect."""
        self._state = state
        self._saving = asyncio.Lock()

    def load(self) -> None:
        if self._state is None:
            return
        try:
            if (data := self._state.load("pool")) is not None:
                try:
                    self.slot_map, self.roster = _from_json(data)
                except (ValueError, KeyError, TypeError) as error:
                    raise self._state.damaged("pool", error) from None
        except DamagedState as error:
            raise StateError(
                f"{error}. Delete it, and the slot map is rebuilt from where the keys are"
            ) from None

    async def save(
        self, slot_map: SlotMap | None = None, seen: Sequence[tuple[int, str, Identity | None]] = ()
    ) -> None:
        """`seen` is as for `Roster.put`. A failure changes nothing."""
        async with self._saving:
            slot_map = slot_map or self.slot_map
            left = sorted(set(self.slot_map.holders) - set(slot_map.holders))

            def update(roster: Roster) -> Roster:
                for each in seen:
                    roster.put(*each)
                for shard in left:
                    roster.retire(roster.members[shard])
                return roster

            if self._state is not None and slot_map.owners:
                data = await asyncio.to_thread(_to_json, slot_map, update(self.roster.copy()))
                await self._state.save("pool", data)
            update(self.roster)
            self.slot_map = slot_map


def _to_json(slot_map: SlotMap, roster: Roster) -> dict[str, Any]:
    def describe(known: Known) -> dict[str, Any]:
        name, it = known
        return {"name": name, "run_id": it.run_id, "replid": it.replid, "offset": it.offset}

    return {
        "instances": [{"shard": n} | describe(roster.members[n]) for n in slot_map.holders],
        "slots": slot_map.to_json(),
        "former": list(map(describe, roster.former)),
    }


def _from_json(data: dict[str, Any]) -> tuple[SlotMap, Roster]:
    def read(each: dict[str, Any]) -> Known:
        identity = Identity(str(each["run_id"]), str(each["replid"]), int(each["offset"]))
        return Known(str(each["name"]), identity)

    if "known" in data:
        # Format 1 has names only. Identities are added as the servers answer.
        members = {int(each["shard"]): Known(str(each["name"])) for each in data["instances"]}
        former = [Known(name) for name in data["known"] if Known(name) not in members.values()]
    else:
        members = {int(each["shard"]): read(each) for each in data["instances"]}
        former = list(map(read, data["former"]))
    slot_map = SlotMap.from_json(data["slots"])
    return slot_map, Roster({shard: members[shard] for shard in slot_map.holders}, former)
