"""The cluster as its nodes describe it. Each is believed about itself, since gossip lags."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from ebb_policy.errors import UserError
from ebb_scaler.backend.endpoint import Endpoint
from ebb_scaler.backend.replies import BackendError
from ebb_scaler.backend.topology import Node
from ebb_scaler.pool.cluster.admin import Admin, View, await_gossip


@dataclass(frozen=True)
class Survey:
    listed: list[View | BackendError]
    """The nodes that we may use, in their order. They need not be members."""
    members: dict[str, View]
    """Those that answered, by ID."""
    silent: dict[str, Node]
    """The members that did not, as the others see them."""

    @property
    def primaries(self) -> list[Node]:
        return [view.me for view in self.members.values() if view.me.is_primary]

    @property
    def holders(self) -> list[Node]:
        return [node for node in self.primaries if node.ranges]

    @property
    def owners(self) -> dict[int, str]:
        """Of two that claim a slot, the one that is not giving it away has it."""
        holders = sorted(self.holders, key=lambda node: node.config_epoch)
        claims = [(slot, node) for node in holders for slot in node.slots]
        giving = {slot: node.id for slot, node in claims if slot in node.migrating}
        return giving | {slot: node.id for slot, node in claims if slot not in node.migrating}

    def all_listed(self) -> list[View]:
        """Raises BackendError if one did not answer."""
        for view in self.listed:
            if isinstance(view, BackendError):
                raise view
        return [view for view in self.listed if isinstance(view, View)]

    def primary_of(self, node: Node) -> Node | None:
        view = self.members.get(node.primary_id or node.id)
        return view.me if view is not None and view.me.is_primary else None

    def replicas_of(self, primary: Node) -> list[Node]:
        return [view.me for view in self.members.values() if view.me.primary_id == primary.id]

    @property
    def agreed(self) -> bool:
        """Whether slots can move safely.

        A node that takes a slot picks an epoch above all that it has heard of. If the giver's is
        higher, or is raised because another node has the same, gossip hands the slot back and the
        taker deletes its keys.
        """
        primaries = self.primaries
        for holder in self.holders:
            for other in primaries:
                seen = self.members[other.id].topology.node(holder.id)
                if other.id != holder.id and other.config_epoch == holder.config_epoch:
                    return False
                if seen is None or seen.ranges != holder.ranges:
                    return False
                if seen.config_epoch < holder.config_epoch:
                    return False
        return True


async def agreed_survey(survey: Callable[[], Awaitable[Survey]]) -> Survey:
    async def agreed() -> bool:
        return (await survey()).agreed

    await await_gossip("the nodes to agree on who has which slot", agreed)
    return await survey()


async def take_survey(admin: Admin, endpoints: Sequence[Endpoint]) -> Survey:
    listed = await admin.views(endpoints)
    heard = [view for view in listed if isinstance(view, View)]
    if not heard:
        raise BackendError(". ".join(["no node of the cluster answers", *map(str, listed[:3])]))
    # Only a node with slots is surely a member. One that was forgotten still lists the others.
    anchors = [view for view in heard if view.me.ranges]
    anchors = anchors or [view for view in heard if any(n.ranges for n in view.topology.nodes)]
    anchors = anchors or heard[:1]
    for view in anchors:
        if view.me.id not in anchors[0].known_ids and anchors[0].me.id not in view.known_ids:
            raise UserError(f"{anchors[0].me.name} and {view.me.name} are in different clusters")

    nodes = {node.id: node for view in anchors for node in view.topology.nodes}
    members = {view.me.id: view for view in heard if view.me.id in nodes}
    others = [node.endpoint for node in nodes.values() if node.id not in members]
    for other in await admin.views(others):
        if isinstance(other, View) and other.me.id in nodes:
            members.setdefault(other.me.id, other)
    return Survey(listed, members, {key: node for key, node in nodes.items() if key not in members})
