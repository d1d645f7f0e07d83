"""Files that a command writes, and the inputs that it must never write over."""

import os
from collections.abc import Iterable
from pathlib import Path

from ebb_policy.errors import UserError


def check_output(path: Path, inputs: Iterable[Path | str | None], force: bool) -> None:
    """Call before the work, so that none is lost. An input of `-` is standard input."""
    if path.is_dir() or not path.parent.is_dir():
        raise UserError(f"{path}: name a file in a folder that exists.")
    if not path.exists():
        return
    if any(_is_same_file(path, Path(each)) for each in inputs if each):
        raise UserError(f"{path} is an input of this command. Name another file.")
    if not force:
        raise UserError(f"{path} exists. Name another file, or add --force to replace it.")


def _is_same_file(path: Path, source: Path) -> bool:
    """By inode, which sees through links and through a redirection."""
    try:
        status = os.fstat(0) if source == Path("-") else source.expanduser().stat()
        return os.path.samestat(path.stat(), status)
    except (OSError, ValueError):
        return False


def write_output(path: Path, text: str, replace: bool) -> None:
    try:
        with path.open("w" if replace else "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise UserError(f"{path}: cannot write it: {error.strerror}.") from None
