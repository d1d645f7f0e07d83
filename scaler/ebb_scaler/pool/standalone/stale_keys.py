"""Makes sure that a server holds nothing in the slots that it is about to get."""

from ebb_policy.errors import UserError
from ebb_policy.slots import key_slot
from ebb_scaler.backend.interface import Shard
from ebb_scaler.backend.keys import scan_keys
from ebb_scaler.state.slot_map import SlotMap


async def clear_gained_slots(shard: Shard, slot_map: SlotMap, served_us_before: bool) -> int:
    """Such a key may have been overwritten or deleted elsewhere since, so it must not be served."""
    gained = {slot for slot in slot_map.sources if slot_map.owners[slot] == shard.instance.shard}
    if not gained:
        return 0
    deleted = 0
    async for db, names in scan_keys(shard):
        if stale := [name for name in names if key_slot(name) in gained]:
            if not served_us_before:
                raise UserError(
                    f"{shard.instance.name} cannot join the pool while it holds keys of its own, "
                    "and ebbcache will not delete them. Empty it, or take it out of pool.addresses"
                )
            deleted += await shard.call(b"UNLINK", *stale, db=db)
    return deleted
