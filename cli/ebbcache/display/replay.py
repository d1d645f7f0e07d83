"""How a live replay looks in a terminal and in a pipe."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from ebb_policy.units import format_bytes, format_money, format_seconds
from ebb_replay.live.run import Outcome, Progress
from ebbcache.display.chart import block_chart, blocks
from ebbcache.display.terminal import cost_table

_CHART_COLUMNS = 60
_CHART_ROWS = 8


def _trace_time(elapsed_s: float) -> str:
    hours, minutes = divmod(int(elapsed_s // 60), 60)
    return f"{hours // 24}d {hours % 24:02}:{minutes:02}"


@contextmanager
def watch(console: Console) -> Iterator[Callable[[Progress], None]]:
    """Print each resize. Beneath, show a bar on a terminal, and elsewhere a line every tenth."""
    bar = bars.Progress(
        bars.BarColumn(bar_width=20),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.TimeRemainingColumn(),
        console=console,
        transient=True,
        refresh_per_second=4,
        disable=not console.is_interactive,
    )
    task = bar.add_task("", total=None)
    instances = tenths = 0

    def show(progress: Progress) -> None:
        nonlocal instances, tenths
        now = progress.sample
        at = _trace_time(now.elapsed_s)
        if not instances:
            for warning in progress.warnings:
                console.print(warning, style="yellow")
        elif now.instances != instances:
            verb = "grows" if now.instances > instances else "shrinks"
            change = f"pool {verb:7} {instances} -> {now.instances}"
            console.print(f"{at}  {change}  {blocks(console)[-1] * min(now.instances, 40)}")
        instances = now.instances
        hits = (now.requests - now.misses) / max(now.requests, 1)
        state = f"hits {hits:.1%}, memory {format_bytes(now.billed_bytes)}"
        if console.is_interactive:
            total = progress.total_requests
            bar.update(task, completed=now.requests, total=total, description=f"{at}  {state}")
        elif (done := 10 * now.requests // progress.total_requests) > tenths:
            tenths = done
            console.print(f"{at}  {done / 10:.0%} replayed, {state}")

    with bar:
        yield show


def print_pool(console: Console, outcome: Outcome) -> None:
    """Chart the memory paid for over time, unless it never changed."""
    pool = outcome.pool
    if len({sample.billed_bytes for sample in pool}) == 1:
        return
    times_s = [sample.elapsed_s for sample in pool]
    sizes = [sample.billed_bytes for sample in pool]
    by_instance = outcome.prices.billing == "instance"
    rows = min(max(s.instances for s in pool), _CHART_ROWS) if by_instance else _CHART_ROWS
    console.print("\nPool size over time" if by_instance else "\nMemory in use over time")
    for row, cells in enumerate(block_chart(console, times_s, sizes, _CHART_COLUMNS, rows)):
        console.print(f"{format_bytes((rows - row) / rows * max(sizes)):>9} |{cells}")
    console.print(f"{'':9}  0{format_seconds(outcome.trace_s):>{_CHART_COLUMNS - 1}}")


def print_outcome(console: Console, outcome: Outcome) -> None:
    prices = outcome.prices
    print_pool(console, outcome)
    console.print(
        f"\n{outcome.requests:,} requests over {format_seconds(outcome.trace_s)}, replayed in "
        f"{format_seconds(outcome.wall_s)}. {outcome.hits / outcome.requests:.1%} were hits."
    )
    table = cost_table("Item", "Quantity", "Cost")
    quantity = f"{outcome.gb_hours:,.4g} GB-hours"
    if prices.billing == "instance":
        quantity = f"{outcome.instance_hours:,.1f} instance-hours, {quantity}"
    table.add_row("Memory", quantity, format_money(outcome.memory_cost - outcome.ghost_cost))
    if outcome.ghost_cost:
        table.add_row("Policy's own memory", "", format_money(outcome.ghost_cost))
    missed = f"{outcome.misses:,}, fetching {format_bytes(outcome.missed_bytes)}"
    table.add_row("Misses", missed, format_money(outcome.miss_cost))
    if outcome.write_cost:
        table.add_row("Writes that hit", "", format_money(outcome.write_cost))
    table.add_row("Total", "", format_money(outcome.total_cost), style="bold")
    console.print(table)
    for note in _notes(outcome):
        console.print(note)


def _notes(outcome: Outcome) -> Iterator[str]:
    prices, scale = outcome.prices, outcome.size_scale
    yield (
        f"Prices: {format_money(prices.memory_gb_hour)} a GB-hour ({prices.billing} billing), "
        f"{format_money(prices.miss)} a miss, {format_money(prices.miss_per_gb)} a GB fetched."
    )
    if outcome.writes or outcome.deletes:
        yield f"Besides those reads, {outcome.writes:,} writes and {outcome.deletes:,} deletes."
    if outcome.writes and prices.write and outcome.server == "redis":
        yield "prices.write is not charged, since plain Redis does not say which writes hit."
    if scale != 1:
        yield (
            f"Sizes were multiplied by {scale:g}, and prices apply to the scaled bytes. "
            f"That stands for the full-size trace at {format_money(prices.memory_gb_hour * scale)} "
            f"a GB-hour and {format_money(prices.miss_per_gb * scale)} a GB fetched."
        )
    yield from outcome.warnings
    if outcome.refused_fills:
        yield (
            f"The server was out of memory for {outcome.refused_fills:,} writes. Objects may be "
            "too large for its instances: check --size-scale."
        )
