"""Simulation results in the terminal and as JSON."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict

from rich import box
from rich.table import Table

from ebb_policy.units import format_bytes, format_money, format_seconds
from ebb_replay.simulator import Result
from ebbcache.display.terminal import plain_console


def as_record(swept: dict[str, float], result: Result) -> dict[str, object]:
    row = asdict(result) | {"total_cost": result.total_cost, "swept": swept}
    del row["series"]
    if result.bracket_cost is not None:
        row["lower_cost"] = result.total_cost
        row["upper_cost"] = result.total_cost + result.bracket_cost
    return row


def print_tables(
    prices: Sequence[dict[str, float]], results: Sequence[Result], billing: str
) -> None:
    console = plain_console()
    span = format_seconds(results[0].elapsed_s)
    console.print(f"{results[0].requests:,} requests over {span}, with {billing} billing")
    for swept, pairs in itertools.groupby(zip(prices, results, strict=True), lambda pair: pair[0]):
        if swept:
            console.print(", ".join(f"{name}={price:g}" for name, price in swept.items()))
        console.print(_table([result for _, result in pairs]))
    console.print("Size is the mean memory paid for. The cost of memory includes the ghost table.")
    for note in dict.fromkeys(result.note for result in results if result.note):
        console.print(note)


def _table(results: Sequence[Result]) -> Table:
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
            format_money(result.miss_cost),
            *(format_money(result.write_cost) for _ in writes),
            format_money(result.memory_cost),
            format_money(result.total_cost),
            f"{result.total_cost / baseline.total_cost:.3f}" if baseline.total_cost else "-",
        )
        if result.bracket_cost:
            upper = result.total_cost + result.bracket_cost
            share = f"{upper / baseline.total_cost:.3f}" if baseline.total_cost else "-"
            blanks = [""] * (len(table.columns) - 3)
            table.add_row(f"{result.policy}, upper", *blanks, format_money(upper), share)
    return table
