"""Chooses the data path that suits the pool."""

from collections.abc import Sequence

from ebb_proxy.fleet import Fleet
from ebb_proxy.links import LinkOptions
from ebb_proxy.recorder import Recorder
from ebb_scaler.provisioners.base import Endpoint


def make_fleet(
    recorder: Recorder, link_options: LinkOptions, sharded: bool, seeds: Sequence[Endpoint]
) -> Fleet:
    return Fleet(recorder, link_options, sharded)


async def connect_fleet(fleet: Fleet, seeds: Sequence[Endpoint]) -> None:
    """A standalone pool is connected by its scaler, which owns the slot map."""
