from ebb_policy.batch import AccessBatch

FORMAT: int

def pack(batch: AccessBatch, origin_unix_s: float) -> bytes: ...

class Unpacker:
    def unpack(
        self, data: bytes, batch: AccessBatch, now_s: float, heard_at_s: float | None = None
    ) -> None:
        """Append the accesses, all at `now_s`. Raises ValueError if the data is cut short.

        With `heard_at_s`, a write that follows no miss is held until its miss or `release`.
        """
    def release(self, batch: AccessBatch, now_s: float, heard_before_s: float) -> None: ...
