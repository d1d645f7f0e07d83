"""TLS contexts for both sides, with errors that name the setting at fault."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ebb_policy.errors import UserError
from ebb_proxy.settings import TlsSettings


def server_context(settings: TlsSettings) -> ssl.SSLContext | None:
    if settings.cert_file is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    _load_certificate(context, "tls.cert_file", settings.cert_file, settings.key_file)
    if settings.client_ca_file is not None:
        context.verify_mode = ssl.CERT_REQUIRED
        with _reading("tls.client_ca_file", settings.client_ca_file):
            context.load_verify_locations(settings.client_ca_file.expanduser())
    return context


def backend_context(settings: TlsSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if settings.backend_ca_file is None:
        context.load_default_certs()
    else:
        with _reading("tls.backend_ca_file", settings.backend_ca_file):
            context.load_verify_locations(settings.backend_ca_file.expanduser())
    if settings.backend_cert_file is not None:
        _load_certificate(
            context, "tls.backend_cert_file", settings.backend_cert_file, settings.backend_key_file
        )
    return context


def _load_certificate(context: ssl.SSLContext, setting: str, cert: Path, key: Path | None) -> None:
    with _reading(f"{setting} or its key", cert):
        # An empty password makes an encrypted key fail, rather than prompt on a terminal.
        context.load_cert_chain(cert.expanduser(), key and key.expanduser(), password="")


@contextmanager
def _reading(setting: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"{setting} ({path}) cannot be used: {error.strerror or error}") from None
