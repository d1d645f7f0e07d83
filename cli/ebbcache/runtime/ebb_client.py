"""Sends an EBB command to the server that the settings describe."""

import ipaddress
import re
import socket
import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import redis

from ebb_policy.errors import UserError, escaped
from ebb_proxy.settings import parse_address
from ebb_replay.live.connection import Endpoint, parse_endpoint
from ebbcache.config.settings import Settings

TIMEOUT_S = 10.0

_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)


@dataclass(frozen=True)
class Access:
    """What the command line adds to the settings."""

    address: str | None
    ca_file: Path | None
    cert_file: Path | None
    key_file: Path | None


class _TlsConnection(redis.Connection):
    """redis-py's own TLS always trusts the system's authorities too, which would undo a pin."""

    def __init__(self, context: ssl.SSLContext, **options: Any) -> None:
        super().__init__(**options)  # type: ignore[no-untyped-call]
        self._context = context

    def _connect(self) -> socket.socket:
        plain = super()._connect()  # type: ignore[no-untyped-call]
        return self._context.wrap_socket(plain, server_hostname=self.host)


def call(settings: Settings, access: Access, *words: str) -> bytes:
    # An address given by hand may be anyone's, so it is never sent the settings' password.
    endpoint = parse_endpoint(access.address) if access.address else _own_endpoint(settings)
    options: dict[str, Any] = {"host": endpoint.host, "port": endpoint.port}
    if endpoint.path:
        options = {"connection_class": redis.UnixDomainSocketConnection, "path": endpoint.path}
    elif endpoint.tls:
        options |= {"connection_class": _TlsConnection, "context": _tls(settings, access)}
    pool = redis.ConnectionPool(
        username=endpoint.username or None,
        password=endpoint.password or None,
        protocol=2,
        socket_timeout=TIMEOUT_S,
        socket_connect_timeout=TIMEOUT_S,
        **options,
    )
    try:
        with redis.Redis.from_pool(pool) as client:
            return bytes(client.execute_command("EBB", *words))
    except redis.AuthenticationError:
        raise UserError(
            f"{endpoint} refused the login. Give the server's --config, set "
            "EBBCACHE_AUTH__PASSWORD, or put the password in the URL in EBB_ADDRESS"
        ) from None
    except redis.ResponseError as error:
        if "unknown command" in str(error):
            raise UserError(f"{endpoint} is a Redis server, not ebbcache") from None
        raise UserError(escaped(str(error))) from None
    except redis.RedisError as error:
        hint = "Is `ebbcache serve` running with these settings?"
        if endpoint.tls and settings.tls.client_ca_file and not access.cert_file:
            hint = "tls.client_ca_file is set, so give a client certificate with --cert"
        cause = escaped(str(error)).rstrip(".")
        raise UserError(f"no answer from {endpoint}: {cause}. {hint}") from None


def _own_endpoint(settings: Settings) -> Endpoint:
    if settings.listen.redis is None:
        raise UserError("listen.redis is off, so give the server's address with --address")
    host, port, path = parse_address(settings.listen.redis)
    name = password = ""
    if users := settings.auth.all_users:
        user = max(users, key=lambda user: user.admin)
        name, password = user.name, user.password.get_secret_value()
    tls = settings.tls.cert_file is not None and not path
    return Endpoint(_reachable(host), port, path, tls, name, password)


def _reachable(host: str) -> str:
    """A server that listens on every address is reached on loopback."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host
    return {4: "127.0.0.1", 6: "::1"}[address.version] if address.is_unspecified else host


def _tls(settings: Settings, access: Access) -> ssl.SSLContext:
    path = access.ca_file
    try:
        if access.address or access.ca_file or settings.tls.cert_file is None:
            context = ssl.create_default_context(cafile=path)
        else:
            # Trust the server's own certificate alone. Its names need not include this address.
            path = settings.tls.cert_file.expanduser()
            own = _CERTIFICATE.search(path.read_text(errors="replace"))
            if own is None:
                raise UserError(f"{path} holds no PEM certificate")
            context = ssl.create_default_context(cadata=own[0])
            context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
            context.check_hostname = False
        if path := access.cert_file:
            context.load_cert_chain(path, access.key_file)
    except OSError as error:
        raise UserError(f"cannot load {path}: {error.strerror or error}") from None
    return context
