"""`ebbcache demo`: watch a pool follow two days of traffic."""

from typing import Annotated

import typer


def demo(
    stay: Annotated[
        bool, typer.Option("--stay", help="Keep the server running afterwards, until Ctrl-C.")
    ] = False,
    seconds: Annotated[
        float,
        typer.Option(
            min=0, metavar="N", help="Spread the replay over this long. 0 is as fast as possible."
        ),
    ] = 50,
    seed: Annotated[
        int, typer.Option(min=0, metavar="N", help="Another seed gives other traffic.")
    ] = 0,
) -> None:
    """Replay two generated days through a local pool, and compare its cost with a fixed cache."""
    from ebbcache.runtime.demo import run_demo

    run_demo(stay=stay, wall_s=seconds, seed=seed)
