"""Read the URLs of the user's servers. No error quotes one, since it may hold a password."""

import re
from collections.abc import Iterable
from dataclasses import replace
from urllib.parse import parse_qsl, unquote, urlsplit

from ebb_scaler.backend.endpoint import Endpoint

_DEFAULT_PORT = 6379
_FORMS = "Write redis://user:password@host:port, rediss://... for TLS, or unix:///path"
_ESCAPE = "In a password, write / ? # [ ] % as %2F %3F %23 %5B %5D %25"


def parse_url(url: str) -> Endpoint:
    """Raise ValueError unless `url` names a whole server."""
    endpoint, db = parse_url_and_db(url)
    # Database 0 is where every client starts, so naming it changes nothing.
    if db:
        raise ValueError(
            "the URL names a database. Leave it out: clients choose theirs through ebbcache"
        )
    return endpoint


def parse_url_and_db(url: str) -> tuple[Endpoint, int]:
    try:
        parts = urlsplit(url.strip())
        port = parts.port
    except ValueError:
        raise ValueError(f"the URL has a bad host or port. {_FORMS}. {_ESCAPE}") from None
    if parts.scheme not in ("redis", "rediss", "unix"):
        raise ValueError(f"this is not a Redis URL. {_FORMS}")
    unix = parts.scheme == "unix"
    if "#" in url or (not unix and "@" in parts.path + parts.query):
        raise ValueError(f"the URL cannot be taken apart. {_ESCAPE}")

    options = dict(parse_qsl(parts.query, keep_blank_values=True))
    named = {options.pop("db", ""), "" if unix else parts.path.strip("/")} - {""}
    if len(named) > 1 or not all(re.fullmatch("[0-9]{1,9}", each) for each in named):
        raise ValueError("the URL's database is not one number")
    db = int(named.pop()) if named else 0
    if options:
        raise ValueError(f"the URL takes no options after `?`. {_FORMS}")

    login = Endpoint(username=unquote(parts.username or ""), password=unquote(parts.password or ""))
    if login.username and parts.password is None:
        raise ValueError("the URL has a user but no password. A lone password follows a colon")
    if unix:
        if parts.hostname or port is not None or len(parts.path) < 2:
            raise ValueError("the URL needs the full path of a socket, as in unix:///run/r.sock")
        return replace(login, path=unquote(parts.path)), db
    if not re.fullmatch(r"[\w.:%-]+", parts.hostname or "") or port == 0:
        raise ValueError(f"the URL has a bad host or port. {_FORMS}")
    tls = parts.scheme == "rediss"
    return replace(login, host=parts.hostname or "", port=port or _DEFAULT_PORT, tls=tls), db


def parse_urls(urls: Iterable[str]) -> list[Endpoint]:
    """Raise ValueError also if a server is there twice: two shards would count the same keys."""
    endpoints: dict[str, Endpoint] = {}
    for endpoint in map(parse_url, urls):
        if str(endpoint) in endpoints:
            raise ValueError(f"{endpoint} is listed twice. List each server once")
        endpoints[str(endpoint)] = endpoint
    return list(endpoints.values())
