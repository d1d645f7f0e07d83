"""`ebbcache status`: what a running server costs, and why it has the size that it has."""

import json
from typing import Annotated

import typer

from ebbcache.flags.connection import Address, CaFile, CertFile, KeyFile
from ebbcache.flags.settings import ConfigFile, Overrides


def status(
    as_json: Annotated[bool, typer.Option("--json", help="Print the status as JSON.")] = False,
    address: Address = None,
    ca_file: CaFile = None,
    cert_file: CertFile = None,
    key_file: KeyFile = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Show a running server's cost, estimated savings, instances and scaling decisions."""
    from ebbcache.config.load import load_settings
    from ebbcache.display.status import print_status
    from ebbcache.display.terminal import plain_console
    from ebbcache.runtime.ebb_client import Access, call

    access = Access(address, ca_file, cert_file, key_file)
    described = json.loads(call(load_settings(config, overrides), access, "STATUS"))
    if as_json:
        print(json.dumps(described))
    else:
        print_status(plain_console(), described)
