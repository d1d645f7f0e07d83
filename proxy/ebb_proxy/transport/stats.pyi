LATENCY_BOUNDS_S: tuple[float, ...]

class Stats:
    requests: int
    own_lookups: int
    errors: int
    connections: int
    refused_connections: int
    refused_writes: int
    moved_keys: int
    moved_bytes: int
    borrows: int
    borrowed_keys: int
    latency_sum_s: float

    def observe_latency(self, latency_s: float) -> None: ...
    def latency_counts(self) -> list[int]:
        """The count in each bucket, and last the count above every bound."""

def monotonic_s() -> float: ...
