"""YAML without its surprises.

Every scalar but null stays text, and the schema decides what it means. So `no`, `1e5`, `06:00`, `0076` and
`2017010100` each become what their setting expects. Tags construct nothing.
"""

from typing import Any

import yaml

from cycleda.base.errors import InputError

MOST_VALUES = 200_000
DEEPEST = 20

_NULL, _MERGE = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"


def parse(text: str, name: str) -> Any:
    try:
        root = yaml.compose(text, Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = f" line {error.problem_mark.line + 1}" if error.problem_mark else ""
        cause = ", ".join(filter(None, (error.context, error.problem)))
        raise InputError(
            f"{name}{line}: not valid YAML: {cause}. Indent with spaces, and quote text that holds ': ', '{{' or '#'."
        ) from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{name}: not valid YAML: {str(error).splitlines()[0]}.") from None
    budget = iter(range(MOST_VALUES))

    def plain(node: yaml.Node, depth: int) -> Any:
        if next(budget, None) is None or depth > DEEPEST:
            raise InputError(
                f"{name}: it expands to more than {MOST_VALUES:,} values or {DEEPEST} levels. Simplify it."
            )
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag == _NULL else node.value
        if isinstance(node, yaml.SequenceNode):
            return [plain(item, depth + 1) for item in node.value]
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            where, content = f"{name} line {key.start_mark.line + 1}", plain(value, depth + 1)
            if key.tag == _MERGE and isinstance(content, dict):
                merged |= content
            elif not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{where}: a key must be a word. Quote a value that starts with '{{'.")
            elif key.value in own:
                raise InputError(f"{where}: the key '{key.value}' appears twice. Keep one.")
            else:
                own[key.value] = content
        return merged | own

    return None if root is None else plain(root, 0)
