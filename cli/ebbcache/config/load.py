"""Load the settings: defaults, then the file, then EBBCACHE_ variables, then --set flags."""

import logging
import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from pydantic import ValidationError
from yaml import Node, ScalarNode

from ebb_policy.lbsc.settings import LBSC
from ebb_policy.policies import POLICIES
from ebb_scaler.provisioners.registry import PROVISIONERS
from ebbcache.config.errors import ConfigError, dotted, explain, not_a_choice
from ebbcache.config.layers import Layers, is_null, nested, takes_text, text_node
from ebbcache.config.model_file import with_model
from ebbcache.config.schema import every_setting
from ebbcache.config.settings import Settings
from ebbcache.config.yaml_nodes import compose, read_text

__all__ = ["REGISTRIES", "ConfigError", "load_settings"]

_PREFIX = "EBBCACHE_"
REGISTRIES: dict[tuple[str, str], Collection[str]] = {
    ("pool", "provisioner"): PROVISIONERS,
    ("policy", "name"): [*POLICIES, LBSC],
}

log = logging.getLogger(__name__)


def load_settings(config: Path | None, overrides: Sequence[str] | None) -> Settings:
    """Return the settings in effect, or raise one error that lists every problem."""
    layers = Layers()
    if config is not None:
        root = compose(read_text(config), str(config), with_lines=True)
        if root is not None:
            layers.add(root, lambda node: f"{config}:{node.start_mark.line + 1}")
    for variable, names in _variables():
        _assign(layers, names, os.environ[variable], variable)
    for override in overrides or ():
        name, equals, text = override.partition("=")
        if equals and name.strip():
            _assign(layers, name.strip().split("."), text, "--set")
        else:
            layers.problems.append(
                f"--set {dotted((name,))}: write KEY=VALUE, as in pool.max_instances=4."
            )
    return _validate(layers)


def _variables() -> Iterator[tuple[str, list[str]]]:
    """The variables meant as settings. Kubernetes adds others, such as EBBCACHE_PORT."""
    by_flat_name = {name.replace(".", "_"): name for name, _ in every_setting()}
    for variable in sorted(each for each in os.environ if each.startswith(_PREFIX)):
        name = variable.removeprefix(_PREFIX).lower()
        if "__" in name or name in Settings.model_fields:
            yield variable, name.split("__")
        elif name in by_flat_name:
            meant = _PREFIX + by_flat_name[name].replace(".", "__").upper()
            log.warning("%s is ignored. Did you mean %s?", variable, meant)


def _assign(layers: Layers, names: list[str], text: str, place: str) -> None:
    key = tuple(names)
    try:
        node = compose(text.strip() or "null", f"{place}: {dotted(key)}", with_lines=False)
    except ConfigError as error:
        if not takes_text(key):
            layers.problems += error.problems
            return
        node = None
    # Text that YAML would refuse or cut short, like [::1]:6380 or a password, is taken as typed.
    if node is None or (takes_text(key) and not _is_quoted_or_null(node, text)):
        node = text_node(text.strip())
    layers.add(nested(names, node), lambda _: place)


def _is_quoted_or_null(node: Node, text: str) -> bool:
    quoted = isinstance(node, ScalarNode) and node.style in ("'", '"')
    return quoted or (is_null(node) and text.strip().lower() in ("", "~", "null"))


def _validate(layers: Layers) -> Settings:
    for key, registry in REGISTRIES.items():
        section = layers.values.get(key[0])
        value = section.get(key[1]) if isinstance(section, dict) else None
        if isinstance(value, str) and value not in registry:
            layers.report(key, not_a_choice(value, registry))
    try:
        settings = Settings.model_validate(layers.values)
    except ValidationError as invalid:
        for error in invalid.errors():
            layers.report(error["loc"], explain(error))
    else:
        try:
            settings = settings.model_copy(update={"policy": with_model(settings.policy)})
        except ValueError as error:
            layers.report(("policy", "model"), f"{error}.")
    if layers.problems:
        raise ConfigError(*layers.problems)
    return settings
