"""Read the file that `policy.model` names. Policies do no I/O themselves."""

from pathlib import Path

from ebb_policy.settings import PolicySettings
from ebb_policy.tree_model import from_json

_MAX_BYTES = 2**20


def with_model(policy: PolicySettings) -> PolicySettings:
    """Raises ValueError with the problem, in words that follow the setting's name."""
    if policy.model is None:
        if policy.name == "tree":
            raise ValueError("the tree policy needs one. Make it with `ebbcache train`")
        return policy
    try:
        with Path(policy.model).expanduser().open("rb") as file:
            text = file.read(_MAX_BYTES)
    except (OSError, RuntimeError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise ValueError(f"cannot read {policy.model!r}: {reason}") from None
    try:
        return policy.with_tree(from_json(text))
    except ValueError as error:
        raise ValueError(f"{policy.model!r} {error}. Make one with `ebbcache train`") from None
