"""What a key takes beyond its value, in simulation."""

from pydantic import Field

from ebb_policy.units import Bytes, Section


class SimulatorSettings(Section):
    key_overhead: Bytes = Field(default=0, le=10**9)
    """Memory that each stored key takes beyond its value. The live proxy assumes 64 B."""
    count_key_bytes: bool = False
    """Whether a stored key also takes the length of its name, as it does in the live proxy."""
