"""Tells which member of the pool each listed server is, if any."""

import asyncio
import itertools
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from ebb_policy.errors import UserError
from ebb_scaler.backend.endpoint import Instance
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.pool.standalone.interface import StandalonePath
from ebb_scaler.state.known_servers import Identity, Known, KnownServers, identify

ASK_S = 3.0
MAX_SHARD = 255


class Sighting(NamedTuple):
    instance: Instance
    identity: Identity | None
    """None if it did not answer."""
    failure: str = ""


async def look_at(path: StandalonePath, instances: Sequence[Instance]) -> list[Sighting]:
    """Raises UserError for a server that is too old, or is there twice."""

    async def ask(instance: Instance) -> Sighting:
        with closing(path.probe(instance, ASK_S)) as server:
            try:
                return Sighting(instance, await identify(server))
            except BackendError as error:
                return Sighting(instance, None, str(error))

    sightings = await asyncio.gather(*map(ask, instances))
    names: dict[str, str] = {}
    for instance, identity, _ in sightings:
        if identity is not None:
            identity.check_usable(instance.name)
            first = names.setdefault(identity.run_id, instance.name)
            if identity.run_id and first != instance.name:
                raise UserError(f"{first} and {instance.name} are one server. List it once")
    return sightings


def number(
    listed: Sequence[Sighting], known_servers: KnownServers, trusts: Callable[[Instance], bool]
) -> list[Sighting]:
    """Give each the shard of the member that it is, or else a free one."""
    met = {
        each.identity.run_id for each in (*known_servers.members.values(), *known_servers.former)
    } - {""}

    def is_same(seen: Sighting, member: Known) -> bool:
        return seen.identity is not None and "" != seen.identity.run_id == member.identity.run_id

    def is_same_primary(seen: Sighting, member: Known) -> bool:
        return seen.identity is not None and not seen.identity.is_replica and is_same(seen, member)

    def is_vouched_for(seen: Sighting) -> bool:
        """Sentinels decide which replica will do, as the operator does by trusting one."""
        if seen.instance.endpoint.sentinels and seen.identity is not None:
            return trusts(seen.instance) or not known_servers.has_left(seen.identity)
        return trusts(seen.instance)

    def is_promoted(seen: Sighting, member: Known) -> bool:
        if seen.identity is None or seen.identity.is_replica:
            return False
        if is_vouched_for(seen):
            return seen.identity.descends_from(member.identity)
        return known_servers.succeeds(seen.identity, member.identity)

    def has_restarted(seen: Sighting, member: Known) -> bool:
        is_another = seen.identity is not None and seen.identity.run_id in met
        return seen.instance.name == member.name and (not is_another or is_vouched_for(seen))

    unmatched, shards = dict(known_servers.members), dict[int, int]()
    for rule in (is_same_primary, is_promoted, is_same, has_restarted):
        for index, seen in enumerate(listed):
            for shard, member in list(unmatched.items()):
                if index not in shards and rule(seen, member):
                    shards[index] = shard
                    del unmatched[shard]
    free = (shard for shard in itertools.count() if shard not in known_servers.members)
    numbers = [shards[index] if index in shards else next(free) for index in range(len(listed))]
    if max(numbers) > MAX_SHARD:
        raise UserError("a pool cannot have over 256 servers, those that are leaving included")
    return [
        seen._replace(instance=replace(seen.instance, shard=shard))
        for shard, seen in zip(numbers, listed, strict=True)
    ]
