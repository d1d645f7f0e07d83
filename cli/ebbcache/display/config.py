"""Settings as a person would write them, with secrets hidden."""

from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, BeforeValidator, SecretStr
from pydantic.fields import FieldInfo

from ebb_policy.units import parse_bytes, parse_seconds
from ebbcache.config.errors import without_credentials

_EXACT_UNITS = {
    "size": {"GB": 10**9, "GiB": 2**30, "MB": 10**6, "MiB": 2**20, "KB": 1000, "KiB": 1024},
    "duration": {"d": 86400, "h": 3600, "m": 60, "s": 1},
}


def quantity_of(field: FieldInfo) -> str | None:
    """`size` or `duration` if the setting takes units."""
    marks = list(field.metadata)
    for member in get_args(field.annotation):
        marks += getattr(member, "__metadata__", ())
    parsers = [mark.func for mark in marks if isinstance(mark, BeforeValidator)]
    return "size" if parse_bytes in parsers else "duration" if parse_seconds in parsers else None


def plain(value: Any, quantity: str | None = None) -> Any:
    """A value as YAML can hold it. Nothing is rounded, so it reads back the same."""
    if isinstance(value, BaseModel):
        fields = type(value).model_fields.items()
        return {name: plain(getattr(value, name), quantity_of(field)) for name, field in fields}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, SecretStr):
        return "(hidden)"
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, str) and "://" in value:
        return without_credentials(value)
    if quantity and value == 0:
        return 0
    if quantity and value:
        for unit, scale in _EXACT_UNITS[quantity].items():
            if value % scale == 0:
                return f"{int(value // scale)}{unit}"
    return value
