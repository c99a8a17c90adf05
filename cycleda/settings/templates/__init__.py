"""Commented experiments to start from. A template's first line describes it."""

from pathlib import Path

from cycleda.base.errors import InputError, did_you_mean


def describe_templates() -> dict[str, str]:
    """Return each template's name with its one-line description."""
    paths = sorted(Path(__file__).parent.glob("*.yaml"))
    return {path.stem: path.read_text(encoding="utf-8").splitlines()[0].lstrip("# ") for path in paths}


def template_path(name: str) -> Path:
    """Return the path of a template's YAML file. Raise InputError if there is none of that name."""
    if name not in describe_templates():
        raise InputError(f"there is no template '{name}'. {did_you_mean(name, describe_templates())}")
    return Path(__file__).with_name(f"{name}.yaml")
