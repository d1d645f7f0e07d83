"""Which object a key names. Neither a key nor a redirect can lead outside the origin's folder."""

import re
from urllib.parse import quote, unquote

from yarl import URL

MAX_NAME_BYTES = 1024
# How many layers of servers might each undo percent-encoding once more.
_MAX_DECODINGS = 4
# Some servers read a backslash as a slash, and drop what follows a semicolon or trailing spaces.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\\]|(?:^|/)(?:\.[. ]*)?(?:;[^/]*)?(?:/|\Z)")


def object_name(key: bytes, strip_prefix: bytes) -> str | None:
    """None if the key cannot name an object."""
    raw = key.removeprefix(strip_prefix)
    try:
        name = raw.decode()
    except UnicodeDecodeError:
        return None
    return name if len(raw) <= MAX_NAME_BYTES and _stays_below(name) else None


def _stays_below(name: str) -> bool:
    for _ in range(_MAX_DECODINGS):
        if _UNSAFE.search(name):
            return False
        name, before = unquote(name), name
        if name == before:
            return True
    return False


def folder_of(url: URL) -> str:
    return url.raw_path.rstrip("/") + "/"


def object_url(base: URL, name: str) -> URL:
    query = f"?{base.raw_query_string}" if base.raw_query_string else ""
    return URL(f"{base.origin()}{folder_of(base)}{quote(name)}{query}", encoded=True)


def redirect_target(base: URL, current: URL, location: str) -> URL | None:
    """None unless it has the origin's scheme, host and port, and lies below its folder."""
    try:
        target = current.join(URL(location, encoded=True))
        same_server = (target.scheme, target.raw_authority) == (base.scheme, current.raw_authority)
    except ValueError:
        return None
    folder = folder_of(base)
    if not same_server or not re.fullmatch(r"[!-~]+", location):
        return None
    below = target.raw_path.startswith(folder) and _stays_below(target.raw_path[len(folder) :])
    return target if below else None
