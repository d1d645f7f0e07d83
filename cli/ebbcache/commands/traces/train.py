"""`ebbcache train`: fit the decision tree of the `tree` policy to a trace."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ebb_policy.errors import UserError
from ebb_policy.tree_model import MAX_DEPTH, to_json
from ebbcache.config.load import load_settings
from ebbcache.flags.output_files import check_output, write_output
from ebbcache.flags.settings import ConfigFile, Overrides
from ebbcache.flags.trace_input import reads_trace_once

if TYPE_CHECKING:
    from ebb_replay.traces import Trace

_MEANINGS = {
    "requests": "reads in the key's streak, which a gap of two break-even times ends",
    "last_gap": "break-even times since its last read, or 2 at the start of a streak",
    "age": "break-even times since its streak began",
}


@reads_trace_once
def train(
    trace: "Trace",
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Where to save the model.")
    ] = Path("ebbcache-tree.json"),
    depth: Annotated[
        int,
        typer.Option(
            min=0,
            max=MAX_DEPTH,
            metavar="N",
            help=f"The most questions asked of one key, up to {MAX_DEPTH}.",
        ),
    ] = 2,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Fit the `tree` policy to a trace at your prices. Prints the tree, and saves it as JSON."""
    from ebb_replay.advice.text import printable
    from ebb_replay.learning.fit import describe, fit

    # The config may already name the model that is about to be made.
    settings = load_settings(config, [*(overrides or ()), "policy={name: adaptive, model: null}"])
    check_output(output, [*trace.paths, config], force)
    fitted = fit(trace, settings.setup(), depth)
    if not len(fitted.samples.gap_s):
        raise UserError("The trace has no reads of keys that a policy manages. Nothing was saved.")
    write_output(output, to_json(fitted.tree), replace=force)

    rules = "\n".join(describe(fitted))
    print(f"Fitted to {len(fitted.samples.gap_s):,} reads of {printable(trace.name)}:\n\n{rules}\n")
    for feature, meaning in _MEANINGS.items():
        if f"if {feature} " in rules:
            print(f"{feature}: {meaning}")
    print(f"Saved. To use it, set policy.name to tree and policy.model to {printable(str(output))}")
