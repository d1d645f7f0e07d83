"""Which running instances the pool will keep at start-up, for a dry run."""

from collections.abc import Sequence
from pathlib import Path

from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.state.folder import StateFolder
from ebb_scaler.state.pool_file import PoolFile


def kept_of(found: Sequence[Instance], state_dir: Path) -> tuple[list[Instance], str]:
    """Those that may keep their keys, and a sentence if that is not simply all of them."""
    file = PoolFile(StateFolder(state_dir))
    file.load()
    if found and not file.slot_map.owners:
        return list(found), (
            f"{state_dir} has no slot map, so it is rebuilt from where the keys are. Instances "
            "that turn out to be empty may be stopped"
        )
    names = {shard: each.name for shard, each in file.known_servers.members.items()}
    kept = [each for each in found if names.get(each.shard) == each.name]
    others = ", ".join(each.name for each in found if each not in kept)
    return kept, others and f"Giving up {others}, to which the saved slot map gives no keys"
