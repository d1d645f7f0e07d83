"""How a server's status looks in a terminal."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from rich.console import Console
from rich.table import Table

from ebb_policy.errors import escaped
from ebb_policy.units import HOUR_S, MONTH_S, format_bytes, format_money, format_seconds
from ebbcache.display.chart import block_chart
from ebbcache.display.terminal import cost_table

DECISIONS_SHOWN = 5
SCRIPTS_SHOWN = 3
_CHART_COLUMNS = 48
_CAUSES = {
    "pool_full": "evicted from a full pool",
    "server_evicted": "evicted by a server",
    "instance_lost": "lost with an instance",
    "discarded": "deleted as possibly stale",
}

Status = dict[str, Any]


def print_status(console: Console, status: Status) -> None:
    for notice in _notices(status):
        console.print(escaped(notice), style="yellow")
    figures = Table.grid(padding=(0, 2))
    figures.add_column(style="bold", no_wrap=True)
    for name, text in (*_figures(status), *_charts(console, status["history"])):
        figures.add_row(name, escaped(text))
    for table in (figures, _classes(status), _instances(status)):
        console.print(table)
    console.print(_decisions(status) if status["decisions"] else "No scaling decision yet.")


def _notices(status: Status) -> Iterator[str]:
    if status["mode"] == "observe":
        yield "Observing only: decisions and savings are what would have been."
    if status["mode"] == "route":
        yield "Routing only: hits and misses are not counted, so costs leave them out."
    elif reason := status.get("estimates_withheld"):
        yield f"No saving is shown: {reason}."
    if status.get("billed_by_peak"):
        yield "A server has no maxmemory, so it is billed for the most that it has held."
    if status["pinned_instances"] is not None:
        yield f"The pool is pinned at {status['pinned_instances']}. `ebbcache scale auto` frees it."
    if status["last_failure"]:
        yield f"The pool's last problem: {status['last_failure']}"
    if home := status.get("home"):
        yield from filter(None, [home["failure"]])
        scripts = [*home["refused_scripts"], *home["scripts"]]
        yield from (each["notice"] for each in scripts[:SCRIPTS_SHOWN])
        if len(scripts) > SCRIPTS_SHOWN:
            yield f"`ebbcache status --json` lists all {len(scripts)} such scripts, under `home`."
    for name, job in status["failing_jobs"].items():
        times = f"{job['faults']} times in a row ({job['error']})"
        yield f"The job `{name}` has failed {times}. The log says where."
    for loss in status["losses"].values():
        if loss["events"]:
            yield f"Keys were lost {format_seconds(loss['last_age_s'])} ago: {loss['last']}"


def _share(part: float, whole: float) -> str:
    # Beside a baseline that costs next to nothing, a share says nothing.
    return f"{part / whole:.1%}" if 10 * whole > part else "-"


def _figures(status: Status) -> Iterator[tuple[str, str]]:
    cost, elapsed_s = status["cost"], status["elapsed_s"]
    reads = status["hits"] + status["misses"]
    time = format_seconds(elapsed_s) + (" of replayed time" if status["clock"] == "replay" else "")
    yield "Running", f"{time}, {status['policy']} policy, {status['billing']} billing"
    yield "Prices", _prices(status)
    parts = f"{format_money(cost['memory'])} memory, {format_money(cost['miss'])} misses"
    if cost["write"]:
        parts += f", {format_money(cost['write'])} writes"
    yield "Cost so far", f"{format_money(cost['total'])}: {parts}"
    if elapsed_s > 0:
        hourly = cost["total"] / elapsed_s * HOUR_S
        month = format_money(hourly * MONTH_S / HOUR_S)
        yield "Projected month", f"{month} at {format_money(hourly)} an hour"
    for key, name in (("today", "today's size"), ("best", "the best fixed size")):
        baseline = status["estimated_baselines"][key]
        if baseline["saving"] is None:
            if not status["estimates_withheld"]:
                yield "Today's size", "not known: set baseline.memory to see the saving against it"
            continue
        saving, size = baseline["saving"], f", {format_bytes(baseline['bytes'])}"
        if key == "best" and not reads:
            size = ""  # it is found anew in each run, from the reads
        elif key == "best" and status.get("cost_before_restart", {}).get("total"):
            size += " since the restart"
        share = _share(abs(saving), baseline["cost"])
        amount = format_money(abs(saving)) + ("" if share == "-" else f" ({share})")
        label = "Estimated extra cost" if saving < 0 else "Estimated saving"
        yield label, f"{amount} against {name}{size}"
    pool = f"{status['running_instances']} of {format_bytes(status['instance_memory_bytes'])} each"
    pool += ", resizing" if status["resizing"] else ""
    yield "Instances", f"{pool}; {format_bytes(status['virtual_bytes'])} is worth keeping"
    if proposed := status.get("proposed_pool"):
        size = format_bytes(proposed["instance_memory_bytes"])
        yield (
            "Would run",
            f"{proposed['instances']} of {size} each, and at most {proposed['max_instances']}",
        )
    yield "Hit ratio", _share(status["hits"], reads)
    if reads:
        ttl = format_seconds(status["mean_ttl_s"])
        yield "Keys are kept", f"{ttl} after a read on average, unless they expire"
    yield "Losses", "; ".join(_losses(status)) or "none but cache entries"
    writes, resizes = status["proxy"]["refused_writes"], status["resize_refusals"]
    if borrows := status["proxy"].get("borrows"):
        yield "Borrowed", f"keys for {borrows:,} of {status['proxy']['requests']:,} commands"
    if writes or resizes:
        yield "Refused", f"for lack of room, writes: {writes:,}; resizes: {resizes:,}"


def _prices(status: Status) -> str:
    prices, defaults = status["prices"], status.get("default_prices", ())
    memory = f"{format_money(prices['memory_gb_hour'])} a GB-hour"
    misses = f"{format_money(prices['miss'] * 1e6)} a million misses"
    parts = [
        text + " (a default)" * (name in defaults)
        for name, text in (("memory_gb_hour", memory), ("miss", misses))
    ]
    for name, unit in (("miss_per_gb", "GB fetched"), ("miss_per_second", "second of a miss")):
        parts += [f"{format_money(prices[name])} a {unit}"] * bool(prices[name])
    parts += [f"{format_money(prices['write'] * 1e6)} a million writes"] * bool(prices["write"])
    return ", ".join(parts)


def _losses(status: Status) -> Iterator[str]:
    for cause, loss in status["losses"].items():
        if loss["events"]:
            keys = f"{loss['keys']:,}" if "keys" in loss else "an unknown number"
            yield f"keys {_CAUSES.get(cause, cause)}: {keys}"
    if evicted := status.get("unsorted_evictions"):
        yield f"keys that servers evicted by themselves, which may be of any kind: {evicted:,}"


def _charts(console: Console, history: dict[str, list[float]]) -> Iterator[tuple[str, str]]:
    times_s = history["elapsed_s"]
    if len(times_s) < 3:
        return
    costs = (history[name] for name in ("memory_cost", "miss_cost", "write_cost"))
    totals = zip(times_s, *costs, strict=True)
    rates = [(sum(b[1:]) - sum(a[1:])) / (b[0] - a[0]) for a, b in pairwise(totals)]
    for name, values in (
        ("Worth keeping", history["virtual_bytes"]),
        ("Provisioned", history["instances"]),
        ("Cost per hour", rates),
    ):
        yield name, block_chart(console, times_s, values, _CHART_COLUMNS)[0]


def _classes(status: Status) -> Table:
    writes = ["Writes"] if status["cost"]["write"] else []
    table = cost_table("Key class", "Hits", "Rent", "Misses", *writes, "Total")
    for one in status["classes"]:
        costs = [one["memory_cost"], one["miss_cost"], *(one["write_cost"] for _ in writes)]
        hits = _share(one["hits"], one["hits"] + one["misses"])
        table.add_row(
            escaped(one["name"]), hits, *map(format_money, costs), format_money(sum(costs))
        )
    used = sum(one["memory_cost"] for one in status["classes"])
    if (before := status.get("cost_before_restart")) and before["total"]:
        costs = [before["memory"], before["miss"], *(before["write"] for _ in writes)]
        table.add_row("Before the last restart", "", *map(format_money, [*costs, before["total"]]))
        used += before["memory"]
    spare = format_money(max(0, status["cost"]["memory"] - used))
    table.add_row("Spare memory and overhead", "", spare, "", *("" for _ in writes), spare)
    return table


def _instances(status: Status) -> Table:
    table = cost_table("Instance", "State", "Slots", "Memory")
    for one in status["instances"]:
        state, style = ("up", None) if one["up"] else ("down", "red")
        used = format_bytes(one["used_bytes"])
        table.add_row(escaped(one["name"]), state, str(one["slots"]), used, style=style)
    return table


def _decisions(status: Status) -> Table:
    table = cost_table("Decided", "Pool")
    table.add_column("Reason")
    for plan in reversed(status["decisions"][-DECISIONS_SHOWN:]):
        age = f"{format_seconds(plan['age_s'])} ago"
        table.add_row(age, str(plan["instances"]), escaped(plan["reason"]))
    return table
