"""Opens the sockets that clients connect to."""

import asyncio
import errno
import ipaddress
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ebb_policy.errors import UserError
from ebb_proxy.settings import parse_address

BACKLOG = 4096
_UNIX_MODES = {"owner": 0o600, "group": 0o660, "all": 0o666}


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
    setting: str,
    text: str,
    make_protocol: Callable[[], Any],
    tls: ssl.SSLContext | None = None,
    unix_access: str = "owner",
) -> asyncio.Server:
    """Bind now, so that a taken port is found before anything starts. Serving starts later."""
    address = parse_address(text)
    loop = asyncio.get_running_loop()
    try:
        if address.path:
            listener = _bind_unix(Path(address.path), _UNIX_MODES[unix_access])
            return await loop.create_unix_server(
                make_protocol, sock=listener, backlog=BACKLOG, start_serving=False
            )
        return await loop.create_server(
            make_protocol, address.host, address.port, ssl=tls, backlog=BACKLOG, start_serving=False
        )
    except OSError as error:
        taken = error.errno == errno.EADDRINUSE
        reason = "it is already in use" if taken else error.strerror or str(error)
        raise UserError(f"cannot listen on {text}: {reason}. Change {setting}") from None


def _bind_unix(path: Path, mode: int) -> socket.socket:
    """Left to itself, the loop would replace a socket that is being served, and obey the umask."""
    _remove_if_stale(path)
    if path.exists() and not path.is_socket():
        raise OSError("a file that is not a socket is in the way")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(path))
        # Nobody can connect before `listen`, so the umask's mode is never in force.
        path.chmod(mode)
        listener.listen(BACKLOG)
        return listener.dup()


def _remove_if_stale(path: Path) -> None:
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            if probe.connect_ex(str(path)) == errno.ECONNREFUSED:
                path.unlink(missing_ok=True)


def stop_listening(server: asyncio.Server) -> None:
    """Close a server, if it is still open, and remove its socket file."""
    names = [each.getsockname() for each in server.sockets or ()]
    server.close()
    for name in names:
        if isinstance(name, str):
            with suppress(OSError):
                Path(name).unlink()


def bound_address(server: asyncio.Server) -> str:
    name = server.sockets[0].getsockname()
    if isinstance(name, str):
        return f"unix:{name}"
    return f"[{name[0]}]:{name[1]}" if ":" in name[0] else f"{name[0]}:{name[1]}"
