"""pyproject.toml declares what the source imports."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
REQUIREMENTS = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
DECLARED = {canonicalize_name(requirement.name): requirement.specifier for requirement in REQUIREMENTS}


def find_imports():
    """Each top-level name that is imported anywhere, also inside functions, with a file that imports it."""
    found = {}
    for path in (path for folder in ("cycleda", "flows", "tasks") for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                found |= {alias.name.partition(".")[0]: path for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                found[node.module.partition(".")[0]] = path
    return found


def test_every_imported_package_is_declared():
    imports, distributions = find_imports(), packages_distributions()
    assert {"numpy", "prefect", "llvmlite"} <= imports.keys()
    undeclared = {
        name: str(path)
        for name, path in imports.items()
        if name not in {"cycleda", *sys.stdlib_module_names}
        and not DECLARED.keys() & map(canonicalize_name, distributions.get(name, [name]))
    }
    assert undeclared == {}


def test_packages_whose_private_parts_are_used_have_an_upper_bound():
    for name in ("dask", "distributed", "llvmlite", "numba", "prefect", "scipy"):
        assert "<" in {bound.operator for bound in DECLARED[name]}, name
