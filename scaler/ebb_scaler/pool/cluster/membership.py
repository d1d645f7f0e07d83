"""Brings nodes into a cluster and takes them out. Each step can be done twice."""

import asyncio
import logging
import socket
from collections.abc import Collection, Sequence

from ebb_policy.errors import UserError
from ebb_policy.slots import SLOT_COUNT
from ebb_scaler.backend.endpoint import Endpoint
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.backend.topology import Node
from ebb_scaler.pool.cluster.admin import Admin, Command, Refused, View, await_gossip
from ebb_scaler.pool.cluster.survey import Survey
from ebb_scaler.pool.slot_plan import assign_slots

log = logging.getLogger(__name__)


async def introduce(admin: Admin, survey: Survey, joining: Sequence[View]) -> None:
    """Returns once these and the members all know one another."""
    everyone = dict(survey.members)
    for view in joining:
        if view.me.id not in everyone:
            view = await _make_fresh(admin, survey, view)
            everyone[view.me.id] = view
    addresses = {key: await _address(view.me) for key, view in everyone.items()}
    # Every pair meets, which is much quicker than gossip.
    for key, view in everyone.items():
        strangers = [
            other
            for other in everyone.keys() - view.known_ids
            if other < key or key in everyone[other].known_ids
        ]
        if strangers:
            meetings = [("CLUSTER", "MEET", *addresses[other]) for other in strangers]
            await admin.change(view.me.endpoint, meetings)

    async def acquainted() -> bool:
        views = [await admin.view(view.me.endpoint) for view in everyone.values()]
        return all(everyone.keys() <= view.known_ids for view in views)

    await await_gossip("the nodes to meet. Can they reach each other's bus ports?", acquainted)


async def await_serving(admin: Admin, endpoints: Sequence[Endpoint]) -> None:
    """A node refuses keys for its first seconds in a cluster, even those that are moved to it."""

    async def serving() -> bool:
        infos = [(await admin.ask(at, [("CLUSTER", "INFO")]))[0] for at in endpoints]
        return all(b"cluster_state:ok" in info for info in infos)

    await await_gossip("every node to report cluster_state:ok", serving)


async def _make_fresh(admin: Admin, survey: Survey, view: View) -> View:
    at = view.me.endpoint
    ours = not view.known_ids.isdisjoint(survey.members)
    if not ours and (len(view.known_ids) > 1 or view.me.ranges):
        raise UserError(f"{at} belongs to another cluster, so it cannot join this one")
    if view.me.is_primary and (await admin.ask(at, [("DBSIZE",)]))[0]:
        raise UserError(f"{at} holds keys, so it cannot join the cluster. Empty it")
    if ours:
        # It was forgotten, and its ID may still be banned.
        await admin.change(at, [("CLUSTER", "RESET", "HARD")])
    return await admin.view(at)


async def _address(node: Node) -> tuple[str, int, int]:
    """MEET takes no names."""
    host, port = node.endpoint.host, node.endpoint.port
    if node.ip:
        return node.ip, port, node.bus_port
    try:
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except OSError as error:
        raise BackendError(f"{host} has no address: {error}") from None
    return str(min(found, key=lambda entry: entry[0])[4][0]), port, node.bus_port


async def cover(admin: Admin, survey: Survey, primaries: Sequence[Node]) -> None:
    """Hand out the slots that nobody has: all in a new cluster, or those of a node that is gone."""
    owners = survey.owners
    numbers = {node.id: number for number, node in enumerate(primaries)}
    # A slot is shown as a leaver's, so that it is dealt out to those with the fewest.
    current = [numbers.get(owners.get(slot, ""), -1) for slot in range(SLOT_COUNT)]
    planned = assign_slots(range(len(primaries)), current)
    for number, node in enumerate(primaries):
        slots = [slot for slot, n in enumerate(planned) if n == number and slot not in owners]
        if slots:
            await admin.change(node.endpoint, [("CLUSTER", "ADDSLOTS", *slots)])


async def realign(admin: Admin, survey: Survey) -> list[Endpoint]:
    """Tell nodes who now owns the slots that they import. Returns those that had to be told.

    A node ignores gossip about such a slot. If its source fails over, it takes the slot to be
    down, and refuses every key.
    """
    owners, told = survey.owners, []
    for node in survey.primaries:
        seen = survey.members[node.id].topology.primaries
        commands = [
            ("CLUSTER", "SETSLOT", slot, "NODE", owners[slot])
            for slot in node.importing
            if owners.get(slot, node.id) != node.id
            and not any(slot in span for n in seen if n.id == owners[slot] for span in n.ranges)
        ]
        if commands:
            await admin.change(node.endpoint, commands)
            told.append(node.endpoint)
    return told


async def keep_as_primary(admin: Admin, survey: Survey, leaver: Node) -> None:
    """A shard that loses its last slot would otherwise turn into replicas of the taker."""
    setting = ("CONFIG", "SET", "cluster-allow-replica-migration", "no")
    for node in (leaver, *survey.replicas_of(leaver)):
        (reply,) = await admin.change(node.endpoint, [setting], strict=False)
        if isinstance(reply, Refused):
            log.warning("%s. It will become a replica when its shard is empty", reply)


async def forget(admin: Admin, survey: Survey, ids: Collection[str]) -> None:
    """Every node that stays is told at once, or gossip would bring the others back."""
    for key, view in survey.members.items():
        if key in ids:
            continue
        commands: list[Command] = [("CLUSTER", "FORGET", gone) for gone in view.known_ids & {*ids}]
        for reply in await admin.change(view.me.endpoint, commands, strict=False):
            if isinstance(reply, Refused) and "Unknown node" not in str(reply):
                raise reply


async def expel(admin: Admin, survey: Survey, nodes: Sequence[Node]) -> None:
    """Leave nodes without slots alone, empty and under new IDs, so that they can join again."""
    await forget(admin, survey, {node.id for node in nodes})
    for node in nodes:
        await admin.change(node.endpoint, [("CLUSTER", "RESET", "HARD")])
