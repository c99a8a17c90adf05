"""`cycleda init`."""

import shlex
from pathlib import Path

from cycleda.base.errors import InputError
from cycleda.settings.templates import describe_templates, template_path


def list_templates() -> None:
    """Print each template's name and description."""
    for name, description in describe_templates().items():
        print(f"{name:12} {description}")


def write_template(name: str, file: Path) -> None:
    """Copy a template to a new file. Raise InputError if the name is unknown or the file exists."""
    if name not in describe_templates() and name.lower().endswith((".yaml", ".yml")):
        raise InputError(
            f"'{name}' is a file's name, and the template comes first: cycleda init TEMPLATE {shlex.quote(name)}. "
            f"Choose from: {', '.join(describe_templates())}."
        )
    content = template_path(name).read_bytes()
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("xb") as stream:
            stream.write(content)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}. Choose another name.") from None
    print(f"Wrote {file}. Edit it, then: cycleda run {shlex.quote(str(file))}")
