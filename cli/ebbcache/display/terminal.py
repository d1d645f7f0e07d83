"""What the commands' displays share."""

from rich import box
from rich.console import Console
from rich.table import Table


def plain_console(*, stderr: bool = False) -> Console:
    """A console that prints text as it is given."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def cost_table(*headings: str) -> Table:
    table = Table(headings[0], box=box.SIMPLE_HEAD)
    for heading in headings[1:]:
        table.add_column(heading, justify="right")
    return table
