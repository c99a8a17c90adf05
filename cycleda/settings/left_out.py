"""Filling in the keys that a user's file leaves out: from the run that it resumes, or else from the defaults."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from cycleda.base.section import Section
from cycleda.settings.experiment import OPERATIONAL


def find_recorded(section: Section, given: Any, recorded: Any, group: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and recorded value of each scientific setting that the user leaves out.

    Args:
        section: The user's settings, validated, which show what is a group of keys and what is one value.
        given: The same, as plain data.
        recorded: The run's, as plain data. A key that it lacks is of a later release, and so stays off.
        group: The dotted key of `section` itself, with a dot after it.
    """
    given = {"kind": given} if isinstance(given, str) else given
    if not isinstance(given, dict) or not isinstance(recorded, dict):
        return
    if str(given.get("kind")).lower() != str(recorded.get("kind")).lower():
        return
    for name in type(section).model_fields:
        key, value = group + name, getattr(section, name)
        if key in OPERATIONAL or name not in recorded:
            continue
        if isinstance(value, Section) and isinstance(recorded[name], dict):
            yield from find_recorded(value, given.get(name, {}), recorded[name], f"{key}.")
        elif name not in given:
            yield key, recorded[name]


def fill_in(given: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of plain settings with these values, by dotted key, wherever the key is absent."""
    filled = deepcopy(given)
    for key, value in values.items():
        *groups, name = key.split(".")
        node = filled
        for group in groups:
            if isinstance(node.setdefault(group, {}), str):  # a model that is given by its kind alone
                node[group] = {"kind": node[group]}
            node = node[group] if isinstance(node[group], dict) else {}
        node.setdefault(name, deepcopy(value))
    return filled
