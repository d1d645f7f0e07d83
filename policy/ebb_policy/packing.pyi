from ebb_policy.batch import AccessBatch

FORMAT: int

def pack(batch: AccessBatch, origin_unix_s: float) -> bytes: ...

class Unpacker:
    def unpack(self, data: bytes, batch: AccessBatch, now_s: float) -> None:
        """Append the accesses, all at `now_s`. Raises ValueError if the data is cut short."""
