"""YAML without its surprises.

Every scalar but null stays text, and the schema decides what it means. So `no`, `1e5`, `06:00`, `0076` and
`2017010100` each become what their setting expects. Tags construct nothing.
"""

import re
from collections.abc import Collection
from typing import Any

import yaml

from cycleda.base.errors import InputError

MAX_VALUES = 200_000
MAX_DEPTH = 20

_CORE = "tag:yaml.org,2002:"
_PLAIN_TAGS = {_CORE + name for name in ("str", "int", "float", "bool", "null", "timestamp", "seq", "map", "value")}
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # libyaml also takes the tabs that YAML allows within a line
_PASTED_SPACES = re.compile(r"^[ \u00a0-]+|[:,][ \u00a0]+|[ \u00a0]+(?=#|$)", re.MULTILINE)


def parse(text: str, name: str, never_blank: Collection[str] = ()) -> Any:
    """Parse one YAML document into dicts, lists, text and None.

    Args:
        text: The document.
        name: What messages call it.
        never_blank: Outermost keys whose blank value stays "". Any other blank value is null.

    Raises:
        InputError: The text is not YAML, repeats a key, has a tag that would construct an object, or is too large.
    """
    root, budget = _compose(text, name), iter(range(MAX_VALUES))

    def plain(node: yaml.Node, depth: int) -> Any:
        if next(budget, None) is None or depth > MAX_DEPTH:
            raise _too_large(name)
        if node.tag not in _PLAIN_TAGS and node.tag != _CORE + "merge":
            tag = node.tag.replace(_CORE, "!!")
            remedy = "Write the value itself, in quotes."
            raise InputError(f"{_location(name, node)}: tags such as {tag} are not read. {remedy}")
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag == _CORE + "null" else node.value
        if isinstance(node, yaml.SequenceNode):
            return [plain(item, depth + 1) for item in node.value]
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            content = plain(value, depth + 1)
            groups = content if isinstance(content, list) else [content]
            if key.tag == _CORE + "merge" and all(isinstance(group, dict) for group in groups):
                for group in reversed(groups):
                    merged |= group
            elif not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{_location(name, key)}: a key must be a word. Quote a value that starts with '{{'.")
            elif key.value in own:
                raise InputError(f"{_location(name, key)}: the key '{key.value}' appears twice. Keep one.")
            else:
                own[key.value] = "" if depth == 0 and key.value in never_blank and value.value == "" else content
        return merged | own

    return None if root is None else plain(root, 0)


def _compose(text: str, name: str) -> yaml.Node | None:
    if "\u00a0" in text:  # what web pages and word processors make of indentation
        text = _PASTED_SPACES.sub(lambda spaces: spaces[0].replace("\u00a0", " "), text)
    try:
        depth = 0  # libyaml's composer recurses without a limit, so the depth is checked first
        for count, event in enumerate(yaml.parse(text, Loader=_LOADER)):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH + 1 or count > 2 * MAX_VALUES:
                raise _too_large(name)
        return yaml.compose(text, Loader=_LOADER)
    except yaml.MarkedYAMLError as error:
        cause = ", ".join(filter(None, (error.context, error.problem)))
        if "nesting depth" in cause:
            raise _too_large(name) from None
        unended = "end of stream" in cause or "expected ':'" in cause
        mark = (unended and error.context_mark) or error.problem_mark
        lines = text.splitlines()[: mark.line + 1] if mark else []
        place = f"{name} line {len(lines)}" if lines else name
        raise InputError(f"{place}: not valid YAML: {cause}. {_remedy(lines, cause)}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{name}: not valid YAML: {str(error).splitlines()[0]}. Is this the right file?") from None


def _remedy(lines: list[str], cause: str) -> str:
    if lines and re.match(r" *\t", lines[-1]):
        return "Indent with spaces, not tabs."
    for line in reversed(lines[-2:]):  # without its colon, a line is only found wrong on the next
        if pair := re.match(r"\s*([a-z_]+)(?::(?=[^\s/])| *= *)(\S{1,60})", line):
            return f"Write it as '{pair[1]}: {pair[2]}', with a colon and a space."
    if "escape" in cause or "hexdecimal" in cause:
        return "Put text with backslashes in single quotes."
    if lines and lines[-1].startswith("```"):
        return "Remove the lines that start with ```."
    if "single document" in cause:
        return "Remove the line '---'."
    return "Indent the keys of one group alike, close each bracket, and quote text that holds ': ', '{', '*' or '#'."


def _location(name: str, node: yaml.Node) -> str:
    return f"{name} line {node.start_mark.line + 1}"


def _too_large(name: str) -> InputError:
    return InputError(f"{name}: it expands to more than {MAX_VALUES:,} values or {MAX_DEPTH} levels. Simplify it.")
