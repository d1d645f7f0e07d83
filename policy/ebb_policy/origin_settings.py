"""What the settings of an origin may be. No message here repeats a value, which may be secret."""

import re
from typing import Annotated
from urllib.parse import unquote, urlsplit

from pydantic import AfterValidator, Field, SecretStr, field_validator

from ebb_policy.units import Section


def _check_url(url: str, schemes: tuple[str, ...]) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in schemes and bool(parts.hostname) and parts.port != 0
    except ValueError:
        usable = False
    if not usable or not re.fullmatch(r"[!-~]+", url):
        starts = " or ".join(f"{scheme}://" for scheme in schemes)
        raise ValueError(f"must be a URL that starts with {starts}, in ASCII and without spaces")
    if "#" in url or "@" in parts.path + parts.query or (parts.query and "=" not in parts.query):
        raise ValueError("must have #, and any @ or ? that is not a separator, percent-encoded")
    if {".", ".."} & set(unquote(parts.path).split("/")):
        raise ValueError("must have no . or .. in its path")
    if parts.scheme == "s3" and (parts.query or not re.fullmatch(r"[\w.-]+", parts.netloc)):
        raise ValueError("must be s3://bucket or s3://bucket/prefix, with no credentials or query")
    return url


HttpUrl = Annotated[str, AfterValidator(lambda url: _check_url(url, ("http", "https")))]
OriginUrl = Annotated[str, AfterValidator(lambda url: _check_url(url, ("s3", "http", "https")))]


class Header(Section):
    name: str = Field(pattern=r"^[A-Za-z0-9_-]{1,128}$")
    """The header's name."""
    value: SecretStr
    """Its value, which is treated as a secret."""

    @field_validator("value")
    @classmethod
    def _check_value(cls, value: SecretStr) -> SecretStr:
        if not re.fullmatch(r"[ -~]*", value.get_secret_value()):
            raise ValueError("must be one line of printable ASCII")
        return value
