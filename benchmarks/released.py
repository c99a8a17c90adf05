"""Run every template, shrunk, under the released commit and under this checkout, and compare every stored value.

    make bench-released ARGS="--only lorenz96 gauges"

Further cases reach the methods that no template uses. The released side's results are kept under --folder, and made
again only when a case or a numerical library changes. Delete them after a change to tests/manual's inputs or sizes.
"""

import argparse
import json
import math
import os
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

from filelock import FileLock

from benchmarks.released_tree import CHECKOUT, DEFAULT_FOLDER, RELEASED_COMMIT, SourceTree, unpack_released
from benchmarks.stored_values import compare_folders
from benchmarks.targets import Target, conclude
from benchmarks.workspace import ROOT, library_versions
from cycleda.settings.templates import describe_templates
from tests.manual.shell import Shell

MAX_DIFFERENCES_SHOWN = 8
INPUT_TIME = 946_684_800  # of every input file, since records and fingerprints hold modification times


class Case(NamedTuple):
    """Two shell scripts: one makes the inputs, and the other makes results in `run`."""

    inputs: str
    commands: str = "cycleda run mine.yaml --out run"


def template_case(name: str, *overrides: str) -> Case:
    return Case(f"cycleda init {name} mine.yaml" + (f"; amend mine.yaml {' '.join(overrides)}" if overrides else ""))


def global_twin_case(*overrides: str) -> Case:
    return template_case("global-twin", "verification.forecasts=null", *overrides)


def analyse_case(*overrides: str) -> Case:
    options = " ".join(f"--set {override}" for override in ("analysis.localization.sigma_km=200", *overrides))
    return Case(
        "python -m tests.manual.files members tables; cycleda covariance members/*.nc --out b.nc",
        f"cycleda analyse members/*.nc --obs soundings.csv --obs aircraft.csv --out run {options}",
    )


CASES = {name: template_case(name) for name in describe_templates()} | {
    "3dvar": global_twin_case("analysis.method=3dvar"),
    "4dvar": template_case("lorenz96", "analysis.method=4dvar", "analysis.window=12h", "ensemble.size=1", "cycles=6"),
    "hybrid": template_case("lorenz96", "analysis.method=hybrid", "analysis.adaptive_inflation_std=0.04", "cycles=6"),
    "hybrid-gain": global_twin_case("analysis.method=hybrid_gain"),
    "tiled-time-slots": global_twin_case("analysis.time_slot=3h", "executor.analysis_tiles=3"),
    "historical-samples": Case(
        global_twin_case("analysis.method=hybrid", "analysis.history.samples=2", "analysis.history.lead=6h").inputs,
        "export MAX_CYCLES=6 MAX_MEMBERS=2; cycleda run mine.yaml --out run",
    ),
    "analyse-letkf": analyse_case(),
    "analyse-e3dvar": analyse_case("analysis.method=e3dvar", "analysis.covariance.path=b.nc"),
}


ROUNDING = 1e-10
"""The largest relative difference of any stored value, except in the cases of `AMPLIFIED`."""

AMPLIFIED = {"reanalysis": 1e-3, "3dvar": 1e-4, "hybrid": 1e-2, "hybrid-gain": 1e-2, "historical-samples": 0.1}
"""The largest relative difference of the analysis members alone, where rounding grows.

Conjugate gradients carry it up to their tolerance, and SPEEDY's rain switches on or off with it. The hybrid of
Lorenz-96 differs because the released one ignored adaptive inflation.
"""


def run_case(case: Case, tree: SourceTree, scratch: Path, results: Path) -> None:
    """Run a case in `scratch`, and move it to `results`. Both sides need one `scratch`, as fingerprints hash paths."""

    def call(*arguments: str) -> SimpleNamespace:
        done = tree.run(*arguments)
        return SimpleNamespace(code=done.returncode, out=done.stdout, err=done.stderr)

    for folder in (scratch, results):
        shutil.rmtree(folder, ignore_errors=True)
    shell = Shell(scratch, call)
    shell.run(case.inputs)
    for path in shell.folder.rglob("*"):
        os.utime(path, (INPUT_TIME, INPUT_TIME), follow_symlinks=False)
    shell.run(case.commands)
    shell.folder.rename(results)
    shutil.rmtree(scratch)


def ensure_released_results(case: Case, released: SourceTree, folder: Path) -> None:
    recipe = json.dumps([RELEASED_COMMIT, str(folder), case, library_versions()])
    record = folder / "released/recipe.json"
    if not record.exists() or record.read_text() != recipe:
        run_case(case, released, folder / "scratch", folder / "released")
        record.write_text(recipe)


def compare_case(name: str, folder: Path) -> list[Target]:
    """Run a case under this checkout, and print how the two sides compare."""
    try:
        run_case(CASES[name], CHECKOUT, folder / "scratch", folder / "checkout")
    except AssertionError as error:
        print(f"{name}: it failed.", error, sep="\n", flush=True)
        return [Target(f"{name}: it ran", math.nan, floor=0)]
    comparison = compare_folders(folder / "released", folder / "checkout")
    if not any((folder / "released/run").rglob("*.nc")):
        sys.exit(f"{folder / 'released/run'} holds no result to compare with. Delete {folder}.")
    print(
        f"{name}: {comparison.identical} of {comparison.files} files are identical, "
        f"and the largest relative difference is {comparison.largest_relative:.2g}.",
        *(f"  {difference.file}: {difference.what}" for difference in comparison.differences[:MAX_DIFFERENCES_SHOWN]),
        sep="\n",
        flush=True,
    )
    members = [one.relative or 0 for one in comparison.differences if "analysis/member_" in one.file]
    largest = max(members, default=0) if name in AMPLIFIED else comparison.largest_relative
    return [
        Target(f"{name}: files, names or texts that differ", len(comparison.sizeless), floor=0),
        Target(f"{name}: largest relative difference", largest, AMPLIFIED.get(name, ROUNDING)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--folder", type=Path, default=DEFAULT_FOLDER, help="where both sides' results are kept")
    parser.add_argument("--released-only", action="store_true", help="make the released side's results, and stop")
    options = parser.parse_args()
    sample_data = Path(os.environ.get("CYCLEDA_SAMPLE_DATA", ROOT / "../shared/data"))
    os.environ["CYCLEDA_SAMPLE_DATA"] = str(sample_data.resolve())

    released, targets = unpack_released(options.folder), []
    for name in options.only:
        (folder := options.folder.resolve() / "cases" / name).mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".lock"):
            ensure_released_results(CASES[name], released, folder)
            if options.released_only:
                print(f"{name}: the released side is in {folder / 'released'}.", flush=True)
                continue
            targets += compare_case(name, folder)
    if targets:
        conclude(targets)


if __name__ == "__main__":
    main()
