import io

import pytest
from rich.console import Console

from ebbcache.display.chart import block_chart


@pytest.mark.parametrize(
    ("encoding", "values", "rows", "lines"),
    [
        ("utf-8", [0, 4, 8, 8], 1, ["▁▁▄▄██"]),
        ("ascii", [0, 4, 8, 8], 1, ["__--##"]),
        ("utf-8", [0, 0, 0, 0], 1, ["▁▁▁▁▁▁"]),
        ("utf-8", [1, 3, 2, 2], 3, ["  ██", "  ████", "██████"]),
        ("utf-8", [1, 4, 3, 3], 2, ["  ██▄▄", "▄▄████"]),
    ],
)
def test_each_value_holds_until_the_next_time(encoding, values, rows, lines):
    console = Console(file=io.TextIOWrapper(io.BytesIO(), encoding))
    assert block_chart(console, [10, 20, 30, 40], values, 6, rows) == lines
