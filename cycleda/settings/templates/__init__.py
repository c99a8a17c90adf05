"""Commented experiments to start from. A template's first line describes it."""

from pathlib import Path

from cycleda.base.errors import InputError, did_you_mean


def templates() -> dict[str, str]:
    paths = sorted(Path(__file__).parent.glob("*.yaml"))
    return {path.stem: path.read_text(encoding="utf-8").splitlines()[0].lstrip("# ") for path in paths}


def template_path(name: str) -> Path:
    if name not in templates():
        raise InputError(f"there is no template '{name}'. {did_you_mean(name, templates())}")
    return Path(__file__).with_name(f"{name}.yaml")
