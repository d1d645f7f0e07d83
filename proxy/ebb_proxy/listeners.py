"""Opens the sockets that clients connect to."""

import asyncio
import errno
import ipaddress
import socket
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ebb_policy.errors import UserError
from ebb_proxy.settings import Address, parse_address

BACKLOG = 4096


def is_local(text: str) -> bool:
    """Whether only this machine can reach an address. Decided by its spelling, with no look-up."""
    address = parse_address(text)
    if address.path or address.host == "localhost":
        return True
    try:
        return ipaddress.ip_address(address.host).is_loopback
    except ValueError:
        return False


async def listen(
    setting: str, text: str, make_protocol: Callable[[], Any], tls: ssl.SSLContext | None = None
) -> asyncio.Server:
    """Bind now, so that a taken port is found before anything starts. Serving starts later."""
    address = parse_address(text)
    loop = asyncio.get_running_loop()
    try:
        if address.path:
            _check_unused(address)
            return await loop.create_unix_server(
                make_protocol, address.path, backlog=BACKLOG, start_serving=False
            )
        return await loop.create_server(
            make_protocol, address.host, address.port, ssl=tls, backlog=BACKLOG, start_serving=False
        )
    except OSError as error:
        taken = error.errno == errno.EADDRINUSE
        reason = "it is already in use" if taken else error.strerror or str(error)
        raise UserError(f"cannot listen on {text}: {reason}. Change {setting}") from None


def _check_unused(address: Address) -> None:
    """The loop removes a socket file that is in its way, even one that is being served."""
    if Path(address.path).is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            if probe.connect_ex(address.path) != errno.ECONNREFUSED:
                raise OSError(errno.EADDRINUSE, "in use")


def bound_address(server: asyncio.Server) -> str:
    name = server.sockets[0].getsockname()
    if isinstance(name, str):
        return f"unix:{name}"
    return f"[{name[0]}]:{name[1]}" if ":" in name[0] else f"{name[0]}:{name[1]}"
