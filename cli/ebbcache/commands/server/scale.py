"""`ebbcache scale`: pin the number of instances, or free it."""

from typing import Annotated

import typer

from ebbcache.flags.connection import Address, CaFile, CertFile, KeyFile
from ebbcache.flags.settings import ConfigFile, Overrides


def scale(
    count: Annotated[str, typer.Argument(metavar="N|auto", help="Instances to hold, or auto.")],
    address: Address = None,
    ca_file: CaFile = None,
    cert_file: CertFile = None,
    key_file: KeyFile = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
) -> None:
    """Hold a running server's pool at N instances, or hand it back to the scaler."""
    from ebbcache.config.load import load_settings
    from ebbcache.runtime.ebb_client import Access, call

    access = Access(address, ca_file, cert_file, key_file)
    call(load_settings(config, overrides), access, "SCALE", count)
    if count.lower() == "auto":
        print("The scaler sizes the pool again from its next decision.")
    else:
        print(f"Pinned at {count}. `ebbcache status` shows the move; `scale auto` frees the pool.")
