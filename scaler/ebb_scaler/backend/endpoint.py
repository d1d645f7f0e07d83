"""Where a server is, and its place in the pool."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Endpoint:
    """Where a server listens: a Unix socket if `path` is set, else TCP."""

    host: str = ""
    port: int = 0
    path: str = ""
    tls: bool = False
    username: str = ""
    password: str = field(default="", repr=False)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return self.path or f"{host}:{self.port}"


@dataclass(frozen=True)
class Instance:
    shard: int
    """Its number in the pool, from 0. The highest number leaves first."""
    name: str
    """Shown in logs and metrics, so it holds no secret."""
    endpoint: Endpoint
