"""Which running instances the pool will keep at start-up, and why it will not keep the rest."""

from collections.abc import Sequence
from pathlib import Path

from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.state.folder import StateFolder
from ebb_scaler.state.slot_map import SlotMap


def kept_of(found: Sequence[Instance], state_dir: Path) -> tuple[list[Instance], str]:
    """Those with a place in the saved slot map, and a sentence about any others."""
    state = StateFolder(state_dir)
    saved = state.load("pool")
    try:
        names = {} if saved is None else SlotMap.from_json(saved).names
    except (ValueError, KeyError, TypeError) as error:
        raise state.damaged("pool", error) from None
    kept = [each for each in found if names.get(each.shard) == each.name]
    others = ", ".join(each.name for each in found if each not in kept)
    if not others:
        return kept, ""
    if saved is None:
        return kept, (
            f"Giving up {others}, with any keys: {state_dir} has no slot map, and without one a "
            "key could be served stale. Keep state_dir on lasting storage"
        )
    return kept, f"Giving up {others}, to which the saved slot map gives no keys"
