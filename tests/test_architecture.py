"""docs/architecture.md says what the code is."""

import pkgutil
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")


def column(heading, number):
    rows = re.findall(r"^\|.*", PAGE.partition(f"## {heading}\n")[2].partition("\n## ")[0], re.MULTILINE)
    return [re.findall(r"`([\w.]+)`", row.split("|")[number]) for row in rows[2:]]


def test_its_layers_are_those_that_are_enforced():
    contract = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"][0]
    assert column("Layers", 1) == [layer.split(" | ") for layer in contract["layers"]]


def test_every_step_names_code_that_exists():
    steps = column("The way of one observation", 2) + column("The way of one member", 2)
    steps += column("Where to look", 2)
    assert len(steps) > 20 and all(steps)
    notes = [
        name for names in column("Where to look", 3) for name in names if name.count(".") and name != "ensemble.minimum"
    ]
    for name in [name for names in steps for name in names] + notes:
        pkgutil.resolve_name(f"cycleda.{name}")
