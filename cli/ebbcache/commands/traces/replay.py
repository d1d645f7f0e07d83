"""`ebbcache replay`: send a trace to a running cache and price the result."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from ebbcache.flags.quantities import duration_option, size_option
from ebbcache.flags.settings import ConfigFile, Overrides
from ebbcache.flags.trace_input import reads_trace

if TYPE_CHECKING:
    from ebb_replay.traces import Trace


@reads_trace
def replay(
    trace: "Trace",
    address: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            envvar="EBB_REPLAY_ADDRESS",
            help="HOST:PORT, or a redis://, rediss:// or unix:// URL. Default: listen.redis.",
        ),
    ] = None,
    memcached: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Send the keys to this memcached port of ebbcache."),
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            metavar="F", help="Seconds of trace per second. Default: as fast as possible."
        ),
    ] = None,
    size_scale: Annotated[
        float,
        typer.Option(
            metavar="F", help="Multiply every size by this. Prices apply to the scaled bytes."
        ),
    ] = 1.0,
    clock_step: Annotated[
        str,
        typer.Option(metavar="TIME", help="How far a replay clock may lag behind the trace."),
    ] = "10s",
    memory: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="The memory a plain Redis costs. Default: maxmemory."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Replay a trace against ebbcache or Redis: GET, and SET on a miss. Print what it cost."""
    from ebb_replay.live import run
    from ebb_replay.live.connection import ReplayError, parse_endpoint
    from ebbcache.config.load import load_settings
    from ebbcache.display.replay import print_outcome, watch
    from ebbcache.display.terminal import plain_console

    settings = load_settings(config, overrides)
    address = address or settings.listen.redis
    if address is None:
        raise ReplayError("listen.redis is off, so give the cache's address with --address")
    options = run.Options(
        speed=speed,
        size_scale=size_scale,
        clock_step_s=duration_option("--clock-step", clock_step),
        prices=settings.prices,
        memory_bytes=None if memory is None else size_option("--memory", memory),
        memcached=None if memcached is None else parse_endpoint(memcached),
    )
    endpoint = parse_endpoint(address)
    with watch(plain_console(stderr=True)) as show:
        outcome = run.replay(trace, endpoint, options, show)
    if as_json:
        print(json.dumps(asdict(outcome) | {"prices": outcome.prices.model_dump()}))
    else:
        print_outcome(plain_console(), outcome)
