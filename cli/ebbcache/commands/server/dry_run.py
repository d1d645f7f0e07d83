"""`ebbcache dry-run`."""

import asyncio
from typing import Annotated, Protocol, runtime_checkable

import typer

from ebb_policy.errors import UserError
from ebbcache.flags.settings import ConfigFile, Overrides


@runtime_checkable
class Plans(Protocol):
    async def plan(self, count: int | None) -> list[str]:
        """The steps to that many instances, or to the size at start-up. It only reads."""

    async def close(self) -> None: ...


def dry_run(
    config: ConfigFile = None,
    overrides: Overrides = None,
    instances: Annotated[
        int | None,
        typer.Option(metavar="N", help="Plan for this size, in place of the size at start-up."),
    ] = None,
) -> None:
    """Print what `serve` would do to an ElastiCache or Kubernetes pool. Changes nothing."""
    from ebb_scaler.provisioners.registry import make_provisioner
    from ebbcache.config.load import load_settings

    settings = load_settings(config, overrides)
    low, high = settings.pool.min_instances, settings.pool.max_instances
    if instances is not None and not low <= instances <= high:
        raise UserError(
            f"{instances} is outside pool.min_instances ({low}) to pool.max_instances ({high})"
        )
    provisioner = make_provisioner(settings.pool, settings.state_dir)
    if not isinstance(provisioner, Plans):
        raise UserError("a dry run needs pool.provisioner elasticache or kubernetes")
    print(*asyncio.run(_plan(provisioner, instances)), "Nothing was changed.", sep="\n")


async def _plan(provisioner: Plans, count: int | None) -> list[str]:
    try:
        return await provisioner.plan(count)
    finally:
        await provisioner.close()
