"""Makes one slot map from nodes' views, which lag behind each other by a round of gossip."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ebb_policy.slots import SLOT_COUNT
from ebb_scaler.backend.topology import Node, Topology


@dataclass(frozen=True)
class ClusterMap:
    nodes: Mapping[int, Node] = field(default_factory=dict)
    """The primary behind each shard number."""
    owner_ids: Sequence[str] = ("",) * SLOT_COUNT


def owner_ids(view: Topology) -> list[str]:
    """Empty for a slot that nobody serves."""
    ids = [""] * SLOT_COUNT
    for node in view.primaries:
        for each in node.ranges:
            ids[each.start : each.stop] = [node.id] * len(each)
    return ids


def losers(old: ClusterMap, view: Topology) -> set[str]:
    """The nodes from which this view would take slots."""
    listed = owner_ids(view)
    if listed == old.owner_ids:
        return set()
    return {was for was, now in zip(old.owner_ids, listed, strict=True) if was != now}


def next_map(old: ClusterMap, view: Topology, own_views: Mapping[str, Topology]) -> ClusterMap:
    """A slot's owner has the last word on it, so that a stale view cannot move it back."""
    known = {node.id: node for node in old.nodes.values()}
    known |= {node.id: node for each in (*own_views.values(), view) for node in each.nodes}
    known |= {name: node for name, own in own_views.items() if (node := own.node(name))}

    ids = owner_ids(view)
    said = {name: owner_ids(own) for name, own in own_views.items()}
    if ids != old.owner_ids or any(each != ids for each in said.values()):
        # Whoever is asked for a slot that nobody serves says so.
        anyone = view.primaries[0].id
        ids = [
            (was in said and said[was][slot]) or ids[slot] or was or anyone
            for slot, was in enumerate(old.owner_ids)
        ]
    owning = set(ids)
    present = {node.id for node in old.nodes.values()}
    empty = {
        node.id
        for node in view.primaries
        if known[node.id].is_primary and not node.failed and (node.id in present or not node.ranges)
    }
    return ClusterMap(_numbered(old, {name: known[name] for name in owning | empty}, ids), ids)


def _numbered(old: ClusterMap, primaries: dict[str, Node], ids: list[str]) -> dict[int, Node]:
    nodes = {n: primaries.pop(was.id) for n, was in old.nodes.items() if was.id in primaries}
    for number, was in old.nodes.items():
        if number not in nodes and was.id in old.owner_ids:
            new_owner = ids[old.owner_ids.index(was.id)]
            if new_owner in primaries:
                nodes[number] = primaries.pop(new_owner)
    free = (number for number in itertools.count() if number not in {*nodes, *old.nodes})
    for node in sorted(primaries.values(), key=_first_slot_then_name):
        nodes[next(free)] = node
    return nodes


def _first_slot_then_name(node: Node) -> tuple[int, str]:
    return next(node.slots, SLOT_COUNT), node.name
