"""A value over time, drawn in characters. One row of it is a sparkline."""

from bisect import bisect_right
from collections.abc import Sequence

from rich.console import Console


def blocks(console: Console) -> str:
    """From an empty cell to a full one."""
    return " _.:-=+*#" if console.options.ascii_only else " ▁▂▃▄▅▆▇█"


def block_chart(
    console: Console, times_s: Sequence[float], values: Sequence[float], columns: int, rows: int = 1
) -> list[str]:
    """The rows from the top, which is the largest value. A value holds until the next time."""
    cells = blocks(console)
    full, top = len(cells) - 1, max(values) or 1
    step_s = (times_s[-1] - times_s[0]) / columns
    middles_s = (times_s[0] + (column + 0.5) * step_s for column in range(columns))
    shown = (values[bisect_right(times_s, at_s) - 1] for at_s in middles_s)
    # Zero keeps a sliver, so that the time axis stays in sight.
    heights = [max(1, round(value / top * rows * full)) for value in shown]
    return [
        "".join(cells[min(max(height - row * full, 0), full)] for height in heights).rstrip()
        for row in reversed(range(rows))
    ]
