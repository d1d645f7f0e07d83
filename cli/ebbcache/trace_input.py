"""How every command takes a trace: its files, and the flags that say how to read them."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from ebb_replay.traces import Trace


@contextmanager
def _opened(
    files: Annotated[
        list[Path], typer.Argument(metavar="TRACE", help="Files that make one trace.")
    ],
) -> Iterator["Trace"]:
    from ebb_replay.traces import open_trace

    yield open_trace(*files)


def reads_trace(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command TRACE... and the reading flags in place of its first parameter, a Trace."""
    shared = inspect.signature(_opened).parameters
    own = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        with _opened(**{name: values.pop(name) for name in shared}) as trace:
            command(trace, **values)

    files, *flags = shared.values()
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (files, *own, *flags)]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run
