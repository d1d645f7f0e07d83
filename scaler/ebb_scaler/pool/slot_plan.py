"""Which instance owns each hash slot. A resize moves as few slots as it can."""

from collections.abc import Sequence

from ebb_policy.slots import SLOT_COUNT


def assign_slots(shards: Sequence[int], current: Sequence[int] = ()) -> list[int]:
    """Spread the slots evenly over `shards`, and return the owner of each."""
    slots_by_shard: dict[int, list[int]] = {shard: [] for shard in sorted(shards)}
    free = [] if current else list(range(SLOT_COUNT))
    for slot, shard in enumerate(current):
        slots_by_shard.get(shard, free).append(slot)

    # The odd slots stay with the shards that hold the most, which saves moving them.
    share, odd = divmod(SLOT_COUNT, len(shards))
    fullest_first = sorted(slots_by_shard, key=lambda shard: -len(slots_by_shard[shard]))
    quota = {shard: share + (rank < odd) for rank, shard in enumerate(fullest_first)}
    for shard, slots in slots_by_shard.items():
        free += slots[quota[shard] :]
        del slots[quota[shard] :]

    owners = [0] * SLOT_COUNT
    unowned = iter(sorted(free))
    for shard, slots in slots_by_shard.items():
        slots += [next(unowned) for _ in range(quota[shard] - len(slots))]
        for slot in slots:
            owners[slot] = shard
    return owners
