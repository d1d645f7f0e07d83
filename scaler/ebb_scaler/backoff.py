"""How long to wait between tries."""

from collections.abc import Iterator


def backoff_s(first_s: float, longest_s: float) -> Iterator[float]:
    """Endless waits, each twice the one before."""
    wait_s = first_s
    while True:
        yield wait_s
        wait_s = min(2 * wait_s, longest_s)
