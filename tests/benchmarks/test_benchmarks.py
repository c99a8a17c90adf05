"""The benchmarks run outside CI, so these tests notice when the source moves from under them."""

import pkgutil
from importlib import import_module

import benchmarks
from benchmarks.mutations import MUTATIONS
from benchmarks.workspace import ROOT


def test_every_benchmark_imports():
    names = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    assert "scale" in names
    for name in names:
        import_module(f"benchmarks.{name}")


def test_every_mutation_has_its_line_and_its_tests():
    for mutation in MUTATIONS:
        assert (ROOT / "cycleda" / mutation.file).read_text(encoding="utf-8").count(mutation.right) == 1, mutation.what
        assert (ROOT / "tests" / mutation.tests).exists(), mutation.what
