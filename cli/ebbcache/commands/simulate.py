"""`ebbcache simulate`: what policies would have cost on a trace."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from ebb_policy.units import format_bytes, format_seconds, parse_bytes
from ebbcache.config import load_settings
from ebbcache.options import ConfigFile, Overrides
from ebbcache.trace_input import reads_trace

if TYPE_CHECKING:
    from ebb_replay.simulator import Result
    from ebb_replay.traces import Trace


@reads_trace
def simulate(
    trace: "Trace",
    policies: Annotated[
        list[str] | None,
        typer.Option(
            "--policy",
            metavar="NAME",
            help="Repeat to compare. Default: the configured policy, lru and ttl-opt.",
        ),
    ] = None,
    capacity: Annotated[
        str, typer.Option(metavar="SIZE|best", help="The size of a fixed-size policy.")
    ] = "best",
    size_scale: Annotated[
        float, typer.Option(metavar="F", help="Multiply the size of every object by this.")
    ] = 1.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Work out what policies would have cost on a trace."""
    from ebb_replay.simulator import Setup, compare
    from ebb_replay.traces.scaled import Scaled

    capacity_bytes = _parse_capacity(capacity)
    if not 0 < size_scale < math.inf:
        raise typer.BadParameter("it must be a number above zero", param_hint="--size-scale")
    settings = load_settings(config, overrides)
    setup = Setup(
        settings.prices,
        settings.policy,
        settings.classes,
        settings.pool,
        settings.scaler,
        settings.simulator,
    )
    chunks = trace if size_scale == 1 else Scaled(trace, size_scale)
    names = policies or [settings.policy.name, "lru", "ttl-opt"]
    results = compare(chunks, names, setup, capacity_bytes)
    if as_json:
        rows = [asdict(result) | {"total_cost": result.total_cost} for result in results]
        print(json.dumps({"version": 1, "billing": settings.prices.billing, "results": rows}))
    else:
        _print_table(results, settings.prices.billing)


def _parse_capacity(text: str) -> int | None:
    if text.strip().lower() == "best":
        return None
    try:
        capacity_bytes = parse_bytes(text)
    except ValueError as error:
        raise typer.BadParameter(f"{error}, or best", param_hint="--capacity") from None
    if capacity_bytes > 2**62:
        raise typer.BadParameter("it must be under 4.6e18 bytes", param_hint="--capacity")
    return capacity_bytes


def _print_table(results: Sequence["Result"], billing: str) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    baseline = next((each for each in results if each.capacity_bytes is not None), results[0])
    table = Table("policy", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for title in ("size", "misses", "miss cost", "memory", "total", f"of {baseline.policy}"):
        table.add_column(title, justify="right", overflow="fold")
    for result in results:
        table.add_row(
            result.policy,
            format_bytes(result.mean_bytes),
            f"{result.misses / max(result.requests, 1):.1%}",
            *(_money(cost) for cost in (result.miss_cost, result.memory_cost, result.total_cost)),
            f"{result.total_cost / baseline.total_cost:.3f}" if baseline.total_cost else "-",
        )
    console = Console(markup=False, highlight=False)
    span = format_seconds(baseline.elapsed_s)
    console.print(f"{baseline.requests:,} requests over {span}, with {billing} billing")
    console.print(table)
    console.print("Size is the mean memory paid for. The cost of memory includes the ghost table.")


def _money(cost: float) -> str:
    return f"{cost:,.2f}" if cost >= 1000 else f"{cost:#.5g}"
