"""Lay sources of settings over one another, and remember where each value came from.

A setting's own type says how to read its text. YAML's guesses would make `1e-5` a string,
`010` eight, and the password `0123` a number.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import SecretStr
from yaml import MappingNode, Node, ScalarNode, SequenceNode

from ebbcache.config.errors import dotted
from ebbcache.config.schema import Key, alternatives, annotation_at, choices_of, fields_of, item_of

_YAML_TAG = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[+-]?\d(_?\d){0,30}")
_FLOAT = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

Locate = Callable[[Node], str]


def takes_text(key: Key) -> bool:
    return any(each in (str, SecretStr, Path) for each in alternatives(annotation_at(key)))


def is_null(node: Node) -> bool:
    return node.tag == _YAML_TAG + "null"


def text_node(text: str) -> ScalarNode:
    return ScalarNode(_YAML_TAG + "str", text)


def nested(names: list[str], node: Node) -> Node:
    """The node that `a.b=value` stands for."""
    for name in reversed(names):
        node = MappingNode(_YAML_TAG + "map", [(text_node(name), node)])
    return node


class Layers:
    def __init__(self) -> None:
        self.values: Any = {}
        self.problems: list[str] = []
        self._places: dict[Key, str] = {}

    def add(self, root: Node, locate: Locate) -> None:
        """Sections merge with what is there. Lists and single values replace it."""
        if isinstance(root, MappingNode):
            self.values = self._read(root, (), self.values, locate)
        elif not is_null(root):
            self.problems.append(f"{locate(root)}: settings must be `name: value` pairs.")

    def report(self, key: Key, problem: str) -> None:
        # A conflict between settings is reported on their section: point at those it names.
        named = [
            place
            for inner, place in self._places.items()
            if inner[:-1] == key and re.search(rf"{re.escape(dotted(inner))}\b", problem)
        ]
        known = (key[:length] for length in range(len(key), 0, -1))
        nearest = next((self._places[each] for each in known if each in self._places), "settings")
        place = " and ".join(dict.fromkeys(named)) or nearest
        self.problems.append(
            ": ".join(filter(None, [place, "" if named else dotted(key), problem]))
        )

    def _read(self, node: Node, key: Key, below: Any, locate: Locate) -> Any:
        annotation = annotation_at(key)
        if annotation is None:
            # Validation refuses the name, so its value is never looked at.
            return None
        if not node.tag.startswith(_YAML_TAG):
            self.problems.append(f"{locate(node)}: {dotted(key)}: quote a value that starts with !")
        if isinstance(node, MappingNode):
            return self._read_mapping(node, key, below if isinstance(below, dict) else {}, locate)
        if isinstance(node, SequenceNode):
            items = []
            for index, item in enumerate(node.value):
                self._places[(*key, index)] = locate(item)
                items.append(self._read(item, (*key, index), None, locate))
            return items
        if is_null(node):
            # A heading whose lines are all commented out holds nothing.
            if node.value == "" and type(None) not in alternatives(annotation):
                if fields_of(annotation):
                    return below or {}
                if item_of(annotation):
                    return []
            return None
        return _scalar(node.value, key)

    def _read_mapping(
        self, node: MappingNode, key: Key, values: dict[str, Any], locate: Locate
    ) -> dict[str, Any]:
        seen: dict[str, str] = {}
        for name_node, value_node in _with_merges(node):
            name = name_node.value if isinstance(name_node, ScalarNode) else "?"
            inner, place = (*key, name), locate(name_node)
            if name in seen:
                self.problems.append(
                    f"{place}: {dotted(inner)}: already given at {seen[name]}. Keep one."
                )
            seen[name] = self._places[inner] = place
            values[name] = self._read(value_node, inner, values.get(name), locate)
        return values


def _with_merges(node: MappingNode, within: tuple[Node, ...] = ()) -> list[tuple[Node, Node]]:
    """A mapping's pairs, and those that `<<: *anchor` brings in for names that it lacks."""
    pairs = [pair for pair in node.value if pair[0].tag != _YAML_TAG + "merge"]
    for name, value in node.value:
        if name.tag != _YAML_TAG + "merge":
            continue
        for source in value.value if isinstance(value, SequenceNode) else [value]:
            if isinstance(source, MappingNode) and source not in within:
                have = [each.value for each, _ in pairs]
                merged = _with_merges(source, (*within, source))
                pairs += [pair for pair in merged if pair[0].value not in have]
            else:
                pairs.append((name, value))
    return pairs


def _scalar(text: str, key: Key) -> str | int | float:
    """Make numbers where numbers are wanted. The models read the rest, `true` and `1h` too."""
    if any(each in (int, float) for each in alternatives(annotation_at(key))):
        if _INTEGER.fullmatch(text):
            return int(text)
        if _FLOAT.fullmatch(text):
            return float(text)
    return next((each for each in choices_of(annotation_at(key)) if each == text.lower()), text)
