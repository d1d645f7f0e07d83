"""Questions about the shape of the settings, answered from the models' annotations."""

from collections.abc import Iterator
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from ebbcache.config.settings import Settings

Key = tuple[str | int, ...]
"""The way to a setting: names, and positions in lists."""


def alternatives(annotation: Any) -> list[Any]:
    """The types that a setting accepts, with unions and `Annotated` taken apart."""
    if get_origin(annotation) is Annotated:
        return alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [each for member in get_args(annotation) for each in alternatives(member)]
    return [annotation]


def fields_of(annotation: Any) -> dict[str, FieldInfo]:
    """The settings inside a section. Empty for anything else."""
    return {
        name: field
        for each in alternatives(annotation)
        if get_origin(each) is None and isinstance(each, type) and issubclass(each, BaseModel)
        for name, field in each.model_fields.items()
    }


def item_of(annotation: Any) -> Any:
    """The type of a list's items, or None if this is no list."""
    lists = (each for each in alternatives(annotation) if get_origin(each) in (tuple, list))
    return next((get_args(each)[0] for each in lists), None)


def child_of(annotation: Any, part: str | int) -> Any:
    """The type of one part of a section, list or table, or None if there is no such part."""
    if isinstance(part, int):
        return item_of(annotation)
    if field := fields_of(annotation).get(part):
        return field.annotation
    tables = (each for each in alternatives(annotation) if get_origin(each) is dict)
    return next((get_args(each)[1] for each in tables), None)


def annotation_at(key: Key) -> Any:
    annotation: Any = Settings
    for part in key:
        annotation = child_of(annotation, part)
    return annotation


def choices_of(annotation: Any) -> list[str]:
    literals = (each for each in alternatives(annotation) if get_origin(each) is Literal)
    return [str(choice) for each in literals for choice in get_args(each)]


def every_setting(section: Any = Settings, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Each dotted name with its field. `classes[].name` stands for a setting of a list's items."""
    for name, field in fields_of(section).items():
        if not fields_of(field.annotation):
            yield prefix + name, field
        yield from every_setting(field.annotation, f"{prefix}{name}.")
        yield from every_setting(item_of(field.annotation), f"{prefix}{name}[].")
