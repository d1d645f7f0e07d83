"""The read-write policies, by the name that a key class and `simulate` take."""

from ebb_policy.readwrite.machine import Machine, Ski, Work

MACHINES: dict[str, type[Machine]] = {
    "rw-ski": Ski,
    "rw-work": Work,
}
STATELESS = "-stateless"
READ_WRITE_POLICIES = [name + suffix for name in MACHINES for suffix in ("", STATELESS)]
