"""`ebbcache trace`: commands on trace files."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ebb_policy.errors import UserError
from ebbcache.quantities import duration_option

trace = typer.Typer(help="Make trace files.", no_args_is_help=True)


@trace.command()
def generate(
    output: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="The CSV to write, compressed if it ends in .gz, .zst, .bz2 or .xz. "
            "- is standard output.",
        ),
    ],
    traffic: Annotated[str, typer.Option(help="web, video, downloads or mix.")] = "web",
    requests: Annotated[int, typer.Option(min=1, help="The number of rows.")] = 1_000_000,
    duration: Annotated[str, typer.Option(help="The time they span, as in 12h or 7d.")] = "2d",
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same trace.")] = 0,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
) -> None:
    """Generate CDN-like traffic with a daily cycle and objects that appear and fade."""
    from ebb_replay import generator
    from ebb_replay.traces.writer import save_csv, write_csv

    duration_s = duration_option("--duration", duration)
    rows = generator.generate(traffic, requests=requests, duration_s=duration_s, seed=seed)
    if output == Path("-"):
        write_csv(rows, sys.stdout.buffer)
        return
    if output.exists() and not force:
        raise UserError(f"{output} exists. Choose another name, or replace it with --force")
    save_csv(rows, output)
    print(f"Wrote {requests:,} requests of {traffic} traffic to {output}", file=sys.stderr)
