"""The flags of the commands that talk to a running server."""

from pathlib import Path
from typing import Annotated

import typer

Address = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        envvar="EBB_ADDRESS",
        help="HOST:PORT, or a redis://, rediss:// or unix:// URL. Default: listen.redis.",
    ),
]
CaFile = Annotated[
    Path | None,
    typer.Option("--ca", metavar="FILE", help="Authorities to trust. Default: tls.cert_file."),
]
CertFile = Annotated[
    Path | None, typer.Option("--cert", metavar="FILE", help="A client certificate, if asked for.")
]
KeyFile = Annotated[
    Path | None, typer.Option("--key", metavar="FILE", help="Its key, unless --cert holds it.")
]
