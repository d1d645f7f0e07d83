"""`ebbcache trace capture`: record a running server."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ebb_policy.errors import UserError, escaped
from ebb_policy.units import format_bytes, format_seconds
from ebbcache.flags.output_files import check_output
from ebbcache.flags.quantities import duration_option

if TYPE_CHECKING:
    from ebb_replay.capture.run import Captured


def capture(
    url: Annotated[
        str,
        typer.Argument(
            metavar="URL",
            help="HOST:PORT, redis://[USER:PASSWORD@]HOST:PORT, rediss://, unix:///PATH or "
            "memcached://HOST:PORT.",
        ),
    ],
    output: Annotated[Path, typer.Argument(metavar="FILE", help="The trace to write.")],
    duration: Annotated[
        str, typer.Option(metavar="TIME", help="How long to record. Ctrl-C ends it sooner.")
    ] = "2d",
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
) -> None:
    """Record a running Redis or memcached for `advise`. It only reads, and keeps no keys."""
    from ebb_replay.capture import run

    if (duration_s := duration_option("--duration", duration)) <= 0:
        raise UserError("--duration must be above 0, as in 2d or 90m.")
    check_output(output, [], force)
    with closing(run.open_tap(url)) as tap:
        typer.echo(f"Warning: {tap.warning}", err=True)
        try:
            with output.open("wb") as file, _watching(duration_s) as goes_on:
                done = run.capture(tap, file, duration_s, goes_on)
        except OSError as error:
            raise UserError(f"{output}: cannot write it: {error.strerror}.") from None
    typer.echo(_summary(done, escaped(str(output))), err=True)
    if done.failure:
        raise UserError(f"The capture ended early: {done.failure}")


@contextmanager
def _watching(duration_s: float) -> Iterator[Callable[["Captured"], bool]]:
    """A bar on standard error, if that is a terminal. A signal ends the capture in good order."""
    from rich import progress

    from ebbcache.display.terminal import plain_console

    console, stop = plain_console(stderr=True), threading.Event()
    columns = progress.BarColumn(), progress.TimeRemainingColumn(), "{task.description}"
    bar = progress.Progress(
        *columns, console=console, transient=True, disable=not console.is_interactive
    )
    task = bar.add_task("", total=duration_s)

    def goes_on(done: "Captured") -> bool:
        bar.update(task, completed=done.elapsed_s, description=f"{done.heard:,} requests")
        return not stop.is_set()

    ending = signal.SIGINT, signal.SIGTERM
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in ending}
    try:
        with bar:
            yield goes_on
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _summary(done: "Captured", name: str) -> str:
    server = done.server
    span = f", with {format_seconds(done.span_s)} from the first to the last" if done.span_s else ""
    lines = [
        f"Listened for {format_seconds(done.elapsed_s)}.",
        f"Wrote {done.written:,} requests to {name}{span}.",
    ]
    if fills := done.heard - done.written:
        lines.append(f"Another {fills:,} were writes that filled a miss, and count with its read.")
    limit = (
        f"of its {format_bytes(server.limit_bytes)}" if server.limit_bytes else "and has no limit"
    )
    hits = "" if server.miss_ratio is None else f" Its hit ratio was {1 - server.miss_ratio:.1%}."
    lines.append(f"The server holds {format_bytes(server.used_bytes)} {limit}.{hits}")
    if done.written:
        return "\n".join([*lines, f"Next: ebbcache advise {name}"])
    return "\n".join([*lines, "No client read or wrote a string. Is this the right server?"])
