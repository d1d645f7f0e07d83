from ebb_policy.batch import AccessBatch
from ebb_policy.virtual_cache import VirtualCache

def pack(batch: AccessBatch) -> tuple[bytes, bytes]: ...
def unpack(accesses: bytes, keys: bytes) -> list[tuple[int, int, bytes, int, int]]:
    """Each access as (op, db, key, key_hash, size_bytes)."""

def mark_time(cache: VirtualCache) -> float:
    """A time after every use so far and not after any to come, even if the clock stands."""

def claim(cache: VirtualCache, db: int, key: bytes, unused_since_s: float) -> int | None:
    """Count a key as evicted, and return the bytes that this frees.

    Zero leaves it be: it was used since that mark, or within `min_ttl`. None: it is pinned or gone.
    """
