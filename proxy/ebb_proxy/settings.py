"""Where the proxy listens, and the bounds on what clients may ask of it."""

from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field

from ebb_policy.units import Bytes, Seconds, Section


class Address(NamedTuple):
    """A Unix socket if `path` is set, else TCP."""

    host: str = ""
    port: int = 0
    path: str = ""


def parse_address(text: str) -> Address:
    if text.startswith(("/", "unix:")):
        return Address(path=text.removeprefix("unix:").removeprefix("//"))
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise ValueError(
            f"{text!r} is not an address. Write one as 127.0.0.1:6380, [::1]:6380 "
            "or unix:/run/ebbcache.sock"
        )
    return Address(host.removeprefix("[").removesuffix("]"), int(port))


def _checked(text: str) -> str:
    parse_address(text)
    return text


ListenAddress = Annotated[str, AfterValidator(_checked)]


class ListenSettings(Section):
    redis: ListenAddress | None = "127.0.0.1:6380"
    """Where Redis clients connect. `null` turns it off."""
    memcached: ListenAddress | None = None
    """Reserved for the memcached protocol, which ebbcache does not speak yet."""
    http: ListenAddress | None = "127.0.0.1:9180"
    """Where metrics and health checks are served. `null` turns it off."""


class Limits(Section):
    max_clients: int = Field(default=10_000, ge=1)
    """The most client connections. One more is refused with an error."""
    max_value_size: Bytes = Field(default=512 * 2**20, ge=1024)
    """The longest argument of a command."""
    max_arguments: int = Field(default=2**20, ge=16, le=2**31 - 1)
    """The most arguments in one command."""
    max_client_input: Bytes = Field(default=2**30, ge=2**17)
    """The most bytes held for one client before they are sent on. Past it, the client is closed."""
    backend_timeout: Seconds = Field(default=5.0, gt=0)
    """How long an instance may stay silent with requests waiting, before they get an error."""
