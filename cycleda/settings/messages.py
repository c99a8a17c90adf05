"""pydantic's validation errors, each as a key and a sentence that says what to do."""

import re
from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import ErrorDetails

from cycleda.base.errors import did_you_mean
from cycleda.base.section import SettingError, UnknownSetting

_GROUP = "a group of 'key: value' settings, indented below it"
_EXPECTED_TYPES = {
    "model_type": _GROUP,
    "dict_type": _GROUP,
    "tuple_type": "a list, such as [a, b], or lines that each start with '- '",
    "int_parsing": "a whole number",
    "float_parsing": "a number, with a point as its decimal mark and no unit",
    "bool_parsing": "true or false",
}
# What the regular expressions of these keys ask for.
_EXPECTED_PATTERNS = dict.fromkeys(("partition", "account", "interface"), "one word, with no space or quote") | {
    "cycle": "a time, such as 1991-08-19T12:00 or 1991081912",
    "directives": "one line",
    "notify": "a block's TYPE/NAME in lower case, such as slack-webhook/on-call",
}
_SYNONYMS = dict.fromkeys(("members", "n_members", "nens"), "ensemble.size") | {"obs": "observations"}


def explain_error(problem: ErrorDetails, schema: type[BaseModel]) -> tuple[str, str]:
    """Turn a validation error into the dotted key that it concerns, and its cause and remedy.

    Args:
        problem: One of `ValidationError.errors()`.
        schema: The settings that were validated, whose keys are searched for one that was meant.
    """
    context, given, kind = problem.get("ctx", {}), problem["input"], problem["type"]
    cause = context.get("error")
    parts = [str(part) for part in problem["loc"] if not re.search(r"\[|^(constrained-)?(float|str)$", str(part))]
    key = ".".join([*parts, cause.key] if isinstance(cause, SettingError) else parts)
    if isinstance(cause, UnknownSetting) and (advice := _suggest_key(cause.key, key, schema)):
        return key, f"unknown key. {advice}"
    if isinstance(cause, Exception):
        return key, str(cause).rstrip(".") + ("" if str(cause).endswith("?") else ".")
    if kind == "missing":
        return key, "it is missing. Add it; `cycleda init` writes an example."
    if kind == "literal_error":
        choices = re.findall("[^', ]+(?=')", context["expected"])
        return key, f"'{given}' is not a choice. {did_you_mean(str(given), choices)}"
    wanted = _EXPECTED_TYPES.get(kind)
    if kind == "string_pattern_mismatch":
        wanted = next((_EXPECTED_PATTERNS[part] for part in parts if part in _EXPECTED_PATTERNS), None)
    rule = f"it should be {wanted}" if wanted else re.sub(r"^\w+ should", "it should", problem["msg"])
    if given is None:
        return key, f"{rule}, not empty. Fill it in, or remove it."
    return key, f"{rule}, not {abbreviate(given)!r}.{_syntax_hint(kind, key, given, schema)}"


def abbreviate(value: Any) -> str:
    """Format a setting's value for a message, in at most 200 characters. A group is named by its `kind`."""
    text = "unset" if value is None else str(value.get("kind", value) if isinstance(value, dict) else value)
    return text if len(text) <= 200 else text[:197] + "..."


def _syntax_hint(kind: str, key: str, given: Any, schema: type[BaseModel]) -> str:
    if kind == "int_parsing" and re.match(r"\d", str(given)):
        return " Write it in digits alone."
    if kind != "model_type" or not isinstance(given, str):
        return ""
    if pair := re.match(r"([a-z_]+)(?::| *= *)([^\s/]+)", given):
        return f" Write '{pair[1]}: {pair[2]}', with a colon and a space."
    group = re.sub(r"\.\d+\b", "", key)
    inside = [name.removeprefix(f"{group}.") for name in _dotted_keys(schema) if name.startswith(f"{group}.")]
    main = next((name for name in ("path", "method", "scheme", "kind", "size") if name in inside), None)
    return f" Did you mean '{main}: {abbreviate(given)}' below it?" if main else ""


def _suggest_key(name: str, key: str, schema: type[BaseModel]) -> str | None:
    """For a key that exists, but not where it was written or not in that spelling."""
    keys = list(_dotted_keys(schema))
    if name in ("end", "stop", "end_time", "end_date") and key == name and "cycles" in keys:
        return "Give the number of `cycles` instead."
    if "." in name and key in keys:
        group, _, rest = name.partition(".")
        return f"Dots are for --set and variants. Here, write '{rest}:' indented below '{group}:'."
    spelling = _SYNONYMS.get(name, name).replace(".", "_")
    found = [one for one in keys if one.replace(".", "_") == spelling or one.endswith(f".{name}")]
    nearest = [one for one in found if one.count(".") == min(other.count(".") for other in found)]
    if not 0 < len(nearest) <= 3:
        return None
    advice = " In a file, that is indented below its group." if "." in nearest[0] else ""
    return f"Did you mean {' or '.join(map(repr, nearest))}?{advice}"


def _dotted_keys(annotation: Any) -> Iterator[str]:
    """Every dotted key of a schema, less the places in lists."""
    if get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield name
            yield from (f"{name}.{key}" for key in dict.fromkeys(_dotted_keys(field.annotation)))
    else:
        for argument in get_args(annotation):
            yield from _dotted_keys(argument)
