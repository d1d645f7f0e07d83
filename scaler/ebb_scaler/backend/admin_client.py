"""Connections for administering a server, apart from those that carry clients' requests."""

import ssl

from redis.asyncio import Connection, ConnectionPool, Redis, UnixDomainSocketConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from ebb_scaler.backend.endpoint import Endpoint


class _Connection(Connection):
    """redis-py builds its own TLS context from file names. Ours is already built."""

    def __init__(self, *, tls: ssl.SSLContext | None, **options: object) -> None:
        super().__init__(**options)  # type: ignore[arg-type]
        self._tls = tls

    def _connection_arguments(self) -> dict[str, object]:
        return {**super()._connection_arguments(), "ssl": self._tls}


def connect(endpoint: Endpoint, tls: ssl.SSLContext | None, timeout_s: float | None = 30) -> Redis:
    """Nothing is retried, since only the caller knows whether a command may run twice."""
    where: dict[str, object] = {"path": endpoint.path}
    if not endpoint.path:
        where = {"host": endpoint.host, "port": endpoint.port, "tls": tls if endpoint.tls else None}
    pool = ConnectionPool(
        connection_class=UnixDomainSocketConnection if endpoint.path else _Connection,
        username=endpoint.username or None,
        password=endpoint.password or None,
        protocol=2,
        socket_timeout=timeout_s,
        socket_connect_timeout=timeout_s,
        retry=Retry(NoBackoff(), 0),
        **where,  # type: ignore[arg-type]
    )
    return Redis.from_pool(pool)
