"""`pool.json`: the slot map, and the servers that it is about."""

import asyncio
from collections.abc import Sequence
from typing import Any

from ebb_scaler.state.folder import DamagedState, StateError, StateFolder
from ebb_scaler.state.known_servers import Identity, Known, KnownServers
from ebb_scaler.state.slot_map import SlotMap


class PoolFile:
    def __init__(self, state: StateFolder | None) -> None:
        """Without a folder nothing is saved, which suits instances that end with ebbcache."""
        self.known_servers = KnownServers()
        self.slot_map = SlotMap()
        """As last saved, which is a moment before it takes effect."""
        self.is_superseded = False
        """Another ebbcache took the servers over, and may have moved keys."""
        self._state = state
        self._saving = asyncio.Lock()

    def load(self) -> None:
        if self._state is None:
            return
        try:
            if (data := self._state.load("pool")) is not None:
                try:
                    self.slot_map, self.known_servers = _from_json(data)
                except (ValueError, KeyError, TypeError) as error:
                    raise self._state.damaged("pool", error) from None
                if data.get("superseded"):
                    raise StateError(
                        f"the slot map in {self._state.file('pool')} is out of date, as another "
                        "ebbcache took over its servers. Use that one's state_dir and "
                        "pool.addresses. If they are lost, list every server that it used and "
                        "delete this file: the map is then rebuilt from where the keys are"
                    )
        except DamagedState as error:
            raise StateError(
                f"{error}. Delete it, and the slot map is rebuilt from where the keys are"
            ) from None

    async def save(
        self, slot_map: SlotMap | None = None, seen: Sequence[tuple[int, str, Identity | None]] = ()
    ) -> None:
        """`seen` is as for `KnownServers.put`. A failure changes nothing."""
        async with self._saving:
            slot_map = slot_map or self.slot_map
            left = sorted(set(self.slot_map.holders) - set(slot_map.holders))

            def update(known_servers: KnownServers) -> KnownServers:
                for each in seen:
                    known_servers.put(*each)
                for shard in left:
                    known_servers.retire(known_servers.members[shard])
                return known_servers

            if self._state is not None and slot_map.owners:
                data = await asyncio.to_thread(
                    _to_json, slot_map, update(self.known_servers.copy())
                )
                await self._state.save("pool", data | {"superseded": self.is_superseded})
            update(self.known_servers)
            self.slot_map = slot_map


def _to_json(slot_map: SlotMap, known_servers: KnownServers) -> dict[str, Any]:
    def describe(known: Known) -> dict[str, Any]:
        name, it = known
        return {"name": name, "run_id": it.run_id, "replid": it.replid, "offset": it.offset}

    return {
        "instances": [{"shard": n} | describe(known_servers.members[n]) for n in slot_map.holders],
        **slot_map.to_json(),
        "former": list(map(describe, known_servers.former)),
    }


def _from_json(data: dict[str, Any]) -> tuple[SlotMap, KnownServers]:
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
    slot_map = SlotMap.from_json(data)
    return slot_map, KnownServers({shard: members[shard] for shard in slot_map.holders}, former)
