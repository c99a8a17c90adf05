"""The manual's page of settings, made from the schema: python -m cycleda.settings.reference > docs/settings.md"""

import json
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import TypeAdapter
from pydantic.fields import FieldInfo

from cycleda.base.section import Section
from cycleda.models import MODELS, Model
from cycleda.settings.experiment import Experiment
from cycleda.settings.sets import SetSettings

INTRODUCTION = """# Settings

Every key of an experiment file, with its default. [experiments.md](experiments.md) says how values are written.
`python -m cycleda.settings.reference` makes this page.
"""


def render_page() -> str:
    """Render docs/settings.md, with a table of keys, defaults and meanings for each section."""
    tables = [*_tables(Experiment, "Top level", ""), *_tables(SetSettings, "A set", "")]
    return "\n".join([INTRODUCTION, *tables]).rstrip() + "\n"


def _tables(section: type[Section], title: str, prefix: str) -> Iterator[str]:
    yield f"## {title}\n\n| Key | Default | Meaning |\n| --- | --- | --- |"
    for name, field in section.model_fields.items():
        yield f"| `{name}` | {_format_default(field)} | {' '.join((field.description or '').split())} |"
    yield ""
    for name, field in section.model_fields.items():
        inner = _find_section(field.annotation)
        if inner is Model:
            for kind in MODELS.built_in:
                yield from _tables(MODELS[kind], f"`model`, of kind {kind}", "model.")
        elif inner:
            yield from _tables(inner, f"`{prefix}{name}`", f"{prefix}{name}.")


def _find_section(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_find_section, get_args(annotation))), None)


def _format_default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    default = field.get_default(call_default_factory=True)
    if isinstance(default, Section):
        return ""
    plain = TypeAdapter(field.rebuild_annotation()).dump_python(default, mode="json")
    return "`" + json.dumps(plain).replace('"', "") + "`"


if __name__ == "__main__":
    print(render_page(), end="")
