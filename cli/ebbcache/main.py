"""The `ebbcache` command. A command imports heavy modules inside its function, to start fast."""

import sys
from typing import Annotated

import typer

from ebb_policy.errors import UserError
from ebbcache.commands.server.check_config import check_config
from ebbcache.commands.server.dry_run import dry_run
from ebbcache.commands.server.scale import scale
from ebbcache.commands.server.serve import serve
from ebbcache.commands.server.status import status
from ebbcache.commands.traces.advise import advise
from ebbcache.commands.traces.demo import demo
from ebbcache.commands.traces.replay import replay
from ebbcache.commands.traces.simulate import simulate
from ebbcache.commands.traces.trace import trace
from ebbcache.commands.traces.train import train

app = typer.Typer(
    help="A Redis and memcached proxy that minimises what a cache costs: memory plus misses.",
    no_args_is_help=True,
    add_completion=False,
    # A traceback that shows local variables would show passwords.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

app.command("serve")(serve)
app.command("status")(status)
app.command("scale")(scale)
app.command("check-config")(check_config)
app.command("dry-run")(dry_run)
app.command("replay")(replay)
app.command("demo")(demo)
app.command("simulate")(simulate)
app.command("advise")(advise)
app.command("train")(train)
app.add_typer(trace, name="trace")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"ebbcache {version('ebbcache')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Take the flags that come before a command."""


def main() -> None:
    try:
        app(prog_name="ebbcache")
    except UserError as error:
        print(f"ebbcache: {error}", file=sys.stderr)
        sys.exit(1)
