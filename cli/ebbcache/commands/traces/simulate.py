"""`ebbcache simulate`: what policies would have cost on a trace."""

import itertools
import json
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from ebb_policy.units import parse_bytes
from ebbcache.config.load import load_settings
from ebbcache.flags.settings import ConfigFile, Overrides
from ebbcache.flags.trace_input import reads_trace

if TYPE_CHECKING:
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
    from ebb_replay.scaled import Scaled
    from ebb_replay.simulator import Job, compare, sweep, takes_capacity
    from ebbcache.display.simulate import as_record, print_tables

    sizes = [_parse_capacity(text) for text in capacities or ["best"]]
    if not 0 < size_scale < math.inf:
        raise typer.BadParameter("it must be a number above zero", param_hint="--size-scale")
    overrides = [*(overrides or ()), *([f"simulator.warm_up={warm_up}"] if warm_up else ())]
    swept_jobs = []
    for swept in _parse_sweeps(sweeps or ()):
        repriced = [f"{name}={price}" for name, price in swept.items()]
        setup = load_settings(config, overrides + repriced).setup()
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
        rows = [as_record(*pair) for pair in zip(prices, results, strict=True)]
        print(json.dumps({"version": 1, "billing": setup.prices.billing, "results": rows}))
    else:
        print_tables(prices, results, setup.prices.billing)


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
