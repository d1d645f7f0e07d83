"""Say what is wrong with a setting and what would be right, without showing a secret."""

import re
from collections.abc import Collection
from difflib import get_close_matches

from pydantic import SecretStr
from pydantic_core import ErrorDetails

from ebb_policy.errors import UserError
from ebbcache.config.schema import (
    Key,
    alternatives,
    annotation_at,
    choices_of,
    every_setting,
    fields_of,
)


class ConfigError(UserError):
    """The settings cannot be used. Each problem is one line that starts with its place."""

    def __init__(self, *problems: str) -> None:
        self.problems = problems
        heading = [f"{len(problems)} problems in the settings:"] if len(problems) > 1 else []
        super().__init__("\n  ".join([*heading, *problems]))


def dotted(key: Key) -> str:
    text = ""
    for part in key:
        if isinstance(part, int):
            text += f"[{part}]"
        else:
            # With a space left out, as in {password:abc}, the value is part of the name.
            text += "." + re.sub(r"[^\w.-].*", "...", part, flags=re.DOTALL)
    return text.removeprefix(".")


def without_credentials(text: str) -> str:
    """Hide what may be a user, a password or a token if this is a URL."""
    text = re.sub(r"^(\w+://)?.*@", r"\1***@", text, flags=re.DOTALL)
    return re.sub(r"\?.*=.*", "?***", text, flags=re.DOTALL)


def not_a_choice(value: object, choices: Collection[str]) -> str:
    shown = without_credentials(str(value))
    nearest = get_close_matches(shown.lower(), choices, n=1)
    hint = f" Did you mean {nearest[0]}?" if nearest else ""
    return f"{shown!r} is not one of {', '.join(choices)}.{hint}"


def _unknown(key: Key) -> str:
    name = str(key[-1]).lower().replace("-", "_")
    siblings = list(fields_of(annotation_at(key[:-1])))
    everywhere = [each for each, _ in every_setting()]
    if name in everywhere and "." in name:
        return f"no such setting. In a file, nest it: {name.replace('.', ': {', 1)}: ...}}."
    beside = [dotted((*key[:-1], each)) for each in get_close_matches(name, siblings, n=1)]
    misplaced = [each for each in everywhere if each.rpartition(".")[2] == name]
    if nearest := misplaced or beside or get_close_matches(name, everywhere, n=1, cutoff=0.8):
        return f"no such setting. Did you mean {' or '.join(nearest)}?"
    return f"no such setting. The names here are {', '.join(siblings)}."


def explain(error: ErrorDetails) -> str:
    """One of pydantic's errors in the words of the settings file."""
    key, kind, value = error["loc"], error["type"], error["input"]
    annotation = annotation_at(key)
    if kind == "extra_forbidden":
        return _unknown(key)
    if kind == "missing":
        return "must be given."
    if kind in ("model_type", "dict_type"):
        return f"must hold `name: value` pairs. The names are {', '.join(fields_of(annotation))}."
    if kind in ("tuple_type", "list_type"):
        return "must be a list, given whole, as in [first, second]."
    if value is None:
        return "has no value. Give it one, or leave it out."
    if kind == "literal_error" and not isinstance(value, dict | list):
        return not_a_choice(value, choices_of(annotation))
    message = re.sub(r"^(Value error,|Input|String) ", "", error["msg"])
    secret = SecretStr in alternatives(annotation)
    shown = "the value" if secret else repr(value)
    if isinstance(value, str) and not secret:
        shown = repr(without_credentials(value))
    if kind == "value_error":
        return message.replace(repr(value), shown).rstrip(".") + "."
    message = re.sub(r", (unable to|got a) .*", "", message)
    return f"{message}." if secret or isinstance(value, dict | list) else f"{message}, not {shown}."
