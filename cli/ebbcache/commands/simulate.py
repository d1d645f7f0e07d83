"""`ebbcache simulate`: what policies would have cost on a trace."""

import itertools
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
    from rich.table import Table

    from ebb_replay.simulator import Result, Setup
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
    capacities: Annotated[
        list[str] | None,
        typer.Option(
            "--capacity",
            metavar="SIZE|best",
            help="The size of a fixed-size policy. Repeat to sweep. Default: best.",
        ),
    ] = None,
    eviction: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="What evicts under rw-ski and rw-work. It holds TTL policies to the capacity too.",
        ),
    ] = None,
    sweeps: Annotated[
        list[str] | None,
        typer.Option(
            "--sweep",
            metavar="prices.NAME=A,B",
            help="Run at each of these prices. Repeat for every combination.",
        ),
    ] = None,
    warm_up: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Count nothing in this much of the trace's start."),
    ] = None,
    size_scale: Annotated[
        float, typer.Option(metavar="F", help="Multiply the size of every object by this.")
    ] = 1.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Work out what policies would have cost on a trace."""
    from ebb_replay.simulator import Job, compare, sweep, takes_capacity
    from ebb_replay.traces.scaled import Scaled

    sizes = [_parse_capacity(text) for text in capacities or ["best"]]
    if not 0 < size_scale < math.inf:
        raise typer.BadParameter("it must be a number above zero", param_hint="--size-scale")
    overrides = [*(overrides or ()), *([f"simulator.warm_up={warm_up}"] if warm_up else ())]
    swept_jobs = []
    for swept in _parse_sweeps(sweeps or ()):
        setup = _load_setup(
            config, overrides + [f"{name}={price}" for name, price in swept.items()]
        )
        names = policies or [setup.policy.name, "lru", "ttl-opt"]
        swept_jobs += [
            (swept, Job(name, setup, size, eviction=eviction))
            for name in names
            for size in (sizes if takes_capacity(name, eviction) else [None])
        ]
    prices, jobs = zip(*swept_jobs, strict=True)
    chunks = trace if size_scale == 1 else Scaled(trace, size_scale)
    searches = sum(takes_capacity(job.policy, None) and job.capacity_bytes is None for job in jobs)
    if sweeps or len(sizes) > 1 or searches > 1:
        results = sweep(chunks, jobs)
    else:
        results = compare(chunks, names, setup, sizes[0], eviction=eviction)
    if as_json:
        rows = [_json_row(*pair) for pair in zip(prices, results, strict=True)]
        print(json.dumps({"version": 1, "billing": setup.prices.billing, "results": rows}))
    else:
        _print_tables(prices, results, setup.prices.billing)


def _load_setup(config: ConfigFile, overrides: list[str]) -> "Setup":
    from ebb_replay.simulator import Setup

    settings = load_settings(config, overrides)
    return Setup(
        settings.prices,
        settings.policy,
        settings.classes,
        settings.pool,
        settings.scaler,
        settings.simulator,
    )


def _parse_sweeps(texts: Sequence[str]) -> list[dict[str, float]]:
    """Every combination of the prices. With none to sweep, that is one empty combination."""
    axes: dict[str, list[float]] = {}
    for text in texts:
        name, _, values = text.partition("=")
        try:
            prices = [float(value) for value in values.split(",")]
        except ValueError:
            prices = []
        if not prices or not name.startswith("prices."):
            raise typer.BadParameter(
                f"{text!r} is not like prices.miss=1e-5,1e-4", param_hint="--sweep"
            )
        axes.setdefault(name, []).extend(prices)
    return [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]


def _json_row(swept: dict[str, float], result: "Result") -> dict[str, object]:
    row = asdict(result) | {"total_cost": result.total_cost, "swept": swept}
    del row["series"]
    if result.bracket_cost is not None:
        row["lower_cost"] = result.total_cost
        row["upper_cost"] = result.total_cost + result.bracket_cost
    return row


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


def _print_tables(
    prices: Sequence[dict[str, float]], results: Sequence["Result"], billing: str
) -> None:
    from rich.console import Console

    console = Console(markup=False, highlight=False)
    span = format_seconds(results[0].elapsed_s)
    console.print(f"{results[0].requests:,} requests over {span}, with {billing} billing")
    for swept, pairs in itertools.groupby(zip(prices, results, strict=True), lambda pair: pair[0]):
        if swept:
            console.print(", ".join(f"{name}={price:g}" for name, price in swept.items()))
        console.print(_table([result for _, result in pairs]))
    console.print("Size is the mean memory paid for. The cost of memory includes the ghost table.")
    for note in dict.fromkeys(result.note for result in results if result.note):
        console.print(note)


def _table(results: Sequence["Result"]) -> "Table":
    from rich import box
    from rich.table import Table

    fixed = (each for each in results if each.capacity_bytes is not None and not each.eviction)
    baseline = next(fixed, results[0])
    table = Table("policy", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    writes = ["writes"] if any(result.write_cost for result in results) else []
    for title in (
        "size",
        "misses",
        "miss cost",
        *writes,
        "memory",
        "total",
        f"of {baseline.policy}",
    ):
        table.add_column(title, justify="right", overflow="fold")
    for result in results:
        limit = f", {result.eviction} at {format_bytes(result.capacity_bytes or 0)}"
        table.add_row(
            result.policy + (limit if result.eviction else ", lower" * bool(result.bracket_cost)),
            format_bytes(result.mean_bytes),
            f"{result.miss_ratio:.1%}",
            _money(result.miss_cost),
            *(_money(result.write_cost) for _ in writes),
            _money(result.memory_cost),
            _money(result.total_cost),
            f"{result.total_cost / baseline.total_cost:.3f}" if baseline.total_cost else "-",
        )
        if result.bracket_cost:
            upper = result.total_cost + result.bracket_cost
            share = f"{upper / baseline.total_cost:.3f}" if baseline.total_cost else "-"
            table.add_row(f"{result.policy}, upper", "", "", "", "", _money(upper), share)
    return table


def _money(cost: float) -> str:
    return f"{cost:,.2f}" if cost >= 1000 else f"{cost:#.5g}"
