"""Asks servers whether they are nodes of a Redis Cluster."""

import asyncio
import logging
import ssl
from collections.abc import Sequence

from ebb_scaler.backend.endpoint import Endpoint

log = logging.getLogger(__name__)

TIMEOUT_S = 2.0


async def is_cluster(endpoints: Sequence[Endpoint], tls: ssl.SSLContext | None) -> bool:
    """The first that answers decides."""
    asked = [asyncio.create_task(_ask(endpoint, tls)) for endpoint in endpoints]
    try:
        for answer in asyncio.as_completed(asked):
            if (enabled := await answer) is not None:
                return enabled
    finally:
        for task in asked:
            task.cancel()
    log.warning(
        "No server in pool.addresses said whether it is in a Redis Cluster, so they are taken for "
        "plain servers. Set pool.cluster to true or false to be sure"
    )
    return False


async def _ask(endpoint: Endpoint, tls: ssl.SSLContext | None) -> bool | None:
    try:
        async with asyncio.timeout(TIMEOUT_S):
            if endpoint.path:
                reader, writer = await asyncio.open_unix_connection(endpoint.path)
            else:
                context = (tls or ssl.create_default_context()) if endpoint.tls else None
                reader, writer = await asyncio.open_connection(
                    endpoint.host, endpoint.port, ssl=context
                )
            try:
                if endpoint.password:
                    writer.write(_command("AUTH", endpoint.username, endpoint.password))
                    await reader.readline()
                writer.write(_command("CLUSTER", "INFO"))
                reply = await reader.readline()
            finally:
                writer.transport.abort()
    except (OSError, ValueError):
        return None
    if not reply or reply.startswith((b"-NOAUTH", b"-BUSY")):
        return None
    return reply.startswith(b"$")


def _command(*words: str) -> bytes:
    parts = [word.encode() for word in words if word]
    return b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%b\r\n" % (len(p), p) for p in parts)
