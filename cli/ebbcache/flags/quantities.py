"""Flags that take a size or a duration."""

import typer

from ebb_policy.units import parse_bytes, parse_seconds


def size_option(flag: str, text: str) -> int:
    try:
        return parse_bytes(text)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=flag) from None


def duration_option(flag: str, text: str) -> float:
    try:
        return parse_seconds(text)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=flag) from None
