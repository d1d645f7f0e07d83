"""Which columns of a table hold the time, the key and the rest, by their names."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ebb_replay.traces.errors import shown
from ebb_replay.traces.options import BYTES_PER_UNIT, TICKS_PER_SECOND, ReadOptions

REQUIRED = ("time", "key", "size")
_NAMES = {
    "time": "timestamp time_stamp ts datetime date_time op_time request_time clock_time",
    "key": "id obj_id object_id object url uri path cache_key lbn",
    "size": "bytes obj_size object_size value_size response_size content_length",
    "op": "operation command cmd opcode",
    "ttl": "",
    "count": "op_count",
}
_UNIT_WORDS = {
    "sec": "s", "seconds": "s", "millis": "ms", "milliseconds": "ms", "μs": "us",
    "microseconds": "us", "nanoseconds": "ns", "bytes": "b",
}  # fmt: skip
_UNITS = {"time": TICKS_PER_SECOND, "size": BYTES_PER_UNIT, "ttl": TICKS_PER_SECOND}


@dataclass(frozen=True)
class Schema:
    """What a format fixes about its table. Flags win over it, and the header fills the gaps."""

    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    origin_s: int = 0
    """The table's time at the start of 1970."""
    zero_is_miss: bool = False
    """A read of size 0 was a miss, and says nothing of the object's size."""
    unquoted_width: int = 0
    """If set, separators beyond this many cells are part of the key."""
    ragged: bool = False
    """Rows may end in any number of further cells."""


@dataclass(frozen=True)
class Columns:
    positions: dict[str, tuple[int, ...]]
    units: dict[str, str]


def normal(name: str) -> str:
    """`Time (ms)` and `timeMs` are both `time_ms`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", "_", name)
    return re.sub(r"[\W_]+", "_", spaced.casefold()).strip("_")


def find_columns(header: Sequence[str], schema: Schema, options: ReadOptions) -> Columns:
    """Raises LookupError with the cause."""
    names = [normal(name) for name in header]
    chosen = {**schema.columns, **options.columns}
    positions = {
        role: tuple(_position(role, name, names) for name in wanted)
        for role, wanted in chosen.items()
        if wanted != ("none",) or role in REQUIRED
    }
    taken = {position for each in positions.values() for position in each}
    free = ["" if position in taken else name for position, name in enumerate(names)]
    for role in _NAMES:
        if role not in chosen and (found := _guess(role, free, header)):
            positions[role] = found
    units = {
        role: unit
        for role in _UNITS.keys() & positions.keys()
        if (unit := _without_unit(role, names[positions[role][0]])[1])
    }
    flags = {"time": options.time_unit, "size": options.size_unit}
    return Columns(positions, {**units, **schema.units, **{r: u for r, u in flags.items() if u}})


def _position(role: str, wanted: str, names: list[str]) -> int:
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if (count := names.count(normal(wanted))) != 1 or not normal(wanted):
        have = shown(", ".join(names)) if any(names) else f"1 to {len(names)}, with no header"
        amount = "more than one" if count else "no"
        raise LookupError(f"{amount} column {wanted!r} for the {role}. The columns are {have}")
    return names.index(normal(wanted))


def _without_unit(role: str, name: str) -> tuple[str, str | None]:
    stem, _, last = name.rpartition("_")
    unit = _UNIT_WORDS.get(last, last)
    return (stem, unit) if stem and unit in _UNITS.get(role, ()) else (name, None)


def _guess(role: str, names: list[str], header: Sequence[str]) -> tuple[int, ...]:
    stems = [_without_unit(role, name)[0] for name in names]
    # A column named `count` may count anything, so only a flag makes it repeat rows.
    own = [] if role == "count" else [role]
    for accepted in (own, _NAMES[role].split(), ["date"] if role == "time" else []):
        found = tuple(position for position, stem in enumerate(stems) if stem in accepted)
        if len(found) == 1:
            dated = role == "time" and names[found[0]] == "time" and "date" in names
            return (names.index("date"), *found) if dated else found
        if found:
            break
    if found or role in REQUIRED:
        raise LookupError(
            f"the header {shown(','.join(header))} has {'more than one' if found else 'no'} "
            f"{role} column. Choose one with --{role}"
        )
    return ()
