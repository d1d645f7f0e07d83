"""`ebbcache serve`."""

import asyncio
import contextlib
import logging
import resource
import signal
from enum import StrEnum
from typing import Annotated

import typer

from ebb_policy.errors import UserError
from ebbcache.config import load_settings
from ebbcache.options import ConfigFile, Overrides
from ebbcache.settings import Settings


class Role(StrEnum):
    ALL = "all"
    PROXY = "proxy"
    SCALER = "scaler"


def serve(
    config: ConfigFile = None,
    overrides: Overrides = None,
    role: Annotated[Role, typer.Option(help="Which part of ebbcache to run.")] = Role.ALL,
) -> None:
    """Run the proxy and its pool until interrupted."""
    import uvloop

    settings = load_settings(config, overrides)
    if role is not Role.ALL:
        raise UserError(
            f"--role {role} needs a pool that several proxies can share. A standalone pool has "
            "one proxy, which owns its slot map: use --role all"
        )
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    _allow_more_files()
    uvloop.run(_serve(settings))


def _allow_more_files() -> None:
    """The usual soft limit of 1,024 is far below limits.max_clients."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


async def _serve(settings: Settings) -> None:
    from ebbcache.service import Service

    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with Service(settings):
        await stop.wait()
        logging.getLogger(__name__).info("Stopping")
