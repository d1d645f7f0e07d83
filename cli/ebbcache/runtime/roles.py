"""Which parts of ebbcache a process runs."""

from enum import StrEnum


class Role(StrEnum):
    ALL = "all"
    PROXY = "proxy"
    SCALER = "scaler"
