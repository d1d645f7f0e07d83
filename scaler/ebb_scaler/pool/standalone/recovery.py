"""Makes a slot map where the saved one is missing or wrong, or names servers that are gone."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from ebb_policy.slots import SLOT_COUNT
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.pool.slot_plan import assign_slots
from ebb_scaler.pool.standalone.identity.matching import Sighting
from ebb_scaler.pool.standalone.stale_keys import EVERY_SLOT, Doubt, StaleKeys
from ebb_scaler.state.home import Home
from ebb_scaler.state.known_servers import KnownServers
from ebb_scaler.state.slot_map import SlotMap

log = logging.getLogger(__name__)

SAMPLE_KEYS = 1000
# Scripts leave a few keys out of place. It takes this many, and this share, to overrule a map.
MIN_STRAYS = 5
MIN_STRAY_SHARE = 0.2


class Overlap(Doubt):
    """Several servers hold keys in one slot."""


async def is_contradicted(keys: StaleKeys, slot_map: SlotMap, members: Sequence[Instance]) -> bool:
    # In mid-move a key that is at home may lie anywhere.
    for each in members if slot_map.previous is None else ():
        sample = await keys.count(each, SAMPLE_KEYS)
        strays = sum(
            count
            for slot, count in sample.items()
            if each.shard not in (slot_map.owners[slot], slot_map.sources.get(slot))
        )
        if strays >= max(MIN_STRAYS, MIN_STRAY_SHARE * sample.total()):
            return True
    return False


async def map_from_keys(keys: StaleKeys, servers: Sequence[Sighting], saved: SlotMap) -> SlotMap:
    """Each slot goes to the server that holds its keys. Raises Doubt."""
    even = assign_slots([each.instance.shard for each in servers])
    answering = [each.instance for each in servers if each.identity is not None]
    kept = [each for each in answering if saved.owners or not keys.may_discard(each)]
    # Keys lie by their hash alone if an earlier release, or other classes, put them there.
    for home in dict.fromkeys([keys.home, Home()]):
        keys.home = home
        holders = await _holders(keys, kept if len(servers) > 1 else (), saved)
        if len(holders.get(0, ())) < 2:
            break
    slot_map = SlotMap(even)
    if any(each.shard != even[slot] for slot, held in holders.items() for each in held):
        if down := next((each for each in servers if each.identity is None), None):
            raise Doubt(
                f"the slot map must be rebuilt from where the keys are, and {down.instance.name} "
                f"does not answer ({down.failure}). Start it, or take it out of pool.addresses"
            )
        slot_map = _follow_keys(keys, holders, saved)
        log.warning("No saved slot map fits the keys, so it was rebuilt from where they are")
    for each in filter(keys.may_discard, answering):
        own = {slot for slot, owner in enumerate(saved.owners) if owner == each.shard}
        await keys.discard(each, set(EVERY_SLOT) - own)
    return replace(slot_map, home=keys.home)


async def _holders(
    keys: StaleKeys, servers: Sequence[Instance], saved: SlotMap
) -> dict[int, list[Instance]]:
    holders: dict[int, list[Instance]] = {}
    for each in servers:
        for slot in await keys.count(each):
            if not keys.may_discard(each) or saved.owners[slot] == each.shard:
                holders.setdefault(slot, []).append(each)
    return holders


def _follow_keys(keys: StaleKeys, holders: Mapping[int, list[Instance]], saved: SlotMap) -> SlotMap:
    found, sources = {}, {}
    for slot, held in holders.items():
        chosen = held if len(held) == 1 else list(filter(keys.trusts, held))
        if not chosen:
            shared = sum(len(each) > 1 for each in holders.values())
            raise Overlap(
                f"{held[0].endpoint} and {held[1].endpoint} hold keys in the same slots ({shared} "
                "slots are on several servers), and no saved slot map tells which are current. "
                "Nothing was changed. Use the state_dir of the ebbcache that ran them last. If "
                "there is none, add the servers whose keys are current to pool.trust_keys_on, or "
                "the others to pool.discard_keys_on"
            )
        found[slot] = chosen[0].shard
        if saved.owners and saved.owners[slot] in [each.shard for each in chosen]:
            found[slot] = saved.owners[slot]
        elif len(chosen) > 1:
            # As after a crash in mid-move. A source's copy of a key replaces its target's.
            found[slot], sources[slot] = chosen[1].shard, chosen[0].shard
    # Slots were dealt out in runs, so an empty one most likely went with the one before it.
    owners, owner = [], found[min(found)]
    for slot in EVERY_SLOT:
        owners.append(owner := found.get(slot, owner))
    return SlotMap(owners, sources)


async def start_afresh(
    keys: StaleKeys, servers: Sequence[Sighting], known_servers: KnownServers
) -> SlotMap:
    """No member is left. A server that is new to us is taken with its keys. Raises Doubt."""
    for each, identity, _ in servers:
        has_word = keys.trusts(each) or keys.may_discard(each)
        met = identity is not None and known_servers.has_met(each.name, identity)
        if met and not has_word and await keys.count(each, enough=1):
            raise keys.doubt(each, "holds keys from before another server took its place")
    return await map_from_keys(keys, servers, SlotMap())


async def inherit(
    keys: StaleKeys,
    slot_map: SlotMap,
    lost: Collection[int],
    survivors: Sequence[Instance],
    joiners: Sequence[Instance],
) -> SlotMap:
    """Share out the slots of lost members among these servers, which answer. Raises Doubt."""
    brought = await keys.admit(joiners)
    new_owners = sorted(brought or [each.shard for each in joiners or survivors])
    slot_map = slot_map.without_moves_of(lost)
    orphans = [slot for slot, owner in enumerate(slot_map.owners) if owner in lost]
    owners = list(slot_map.owners)
    if orphans and not new_owners:
        raise Doubt(
            "no server in pool.addresses answers, so none can take over from those that are no "
            "longer listed. Start one, then reload or start again"
        )
    for index, slot in enumerate(orphans):
        owners[slot] = new_owners[index * len(new_owners) // len(orphans)]
    await keys.clear({each: {s for s in orphans if owners[s] == each.shard} for each in survivors})
    for shard, slots in brought.items():
        for slot in slots.intersection(orphans):
            owners[slot] = shard
    slot_map = replace(slot_map, owners=owners)
    return slot_map if keys.observes else with_keys_brought(slot_map, brought)


def with_keys_brought(slot_map: SlotMap, brought: Mapping[int, set[int]]) -> SlotMap:
    """A trusted server gets the slots in which it has keys. The pool's keys move in over them."""
    owners, sources = list(slot_map.owners), dict(slot_map.sources)
    for shard, slots in brought.items():
        for slot in slots:
            if owners[slot] != shard and slot not in sources:
                owners[slot], sources[slot] = shard, owners[slot]
    return replace(slot_map, owners=owners, sources=sources)


def is_even(slot_map: SlotMap) -> bool:
    counts = [slot_map.owners.count(shard) for shard in slot_map.holders]
    return max(counts) <= SLOT_COUNT // len(counts) + 1
