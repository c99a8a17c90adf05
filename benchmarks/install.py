"""Install cycleda afresh, as a stranger would, and run the demo and every template, shrunk.

    make bench-install ARGS="--python python3.13 --source git"

`git` takes the last commit. The dependencies are the newest that pyproject.toml allows. Set CYCLEDA_CACHE to an empty
folder to go without compiled models too.
"""

import argparse
import os
import re
import resource
import sys
import tempfile
from pathlib import Path

from benchmarks.targets import Target, conclude
from cycleda.settings.templates import describe_templates
from tests.manual.shell import Shell
from tests.support.installing import ROOT, build_wheel, installed_command, uv

OWN_LINE = re.compile(r"\[\d+/\d+\] |Warning: |Run \d+ of \d+: ")

TEMPLATE = """
cycleda init {name} mine.yaml
cycleda run mine.yaml --out run
cycleda status run
if [[ ! -f run/set.yaml ]]; then cycleda report run; fi
"""


def find_failures(script: str, scratch: Path, venv: Path, executor: str | None) -> list[str]:
    """Why it failed, and each line that is not cycleda's own."""
    cycleda, found = installed_command(venv), []

    def call(*arguments: str):
        done = cycleda(*arguments)
        found.extend(line for line in done.err.splitlines() if not done.code and not OWN_LINE.match(line))
        return done

    try:
        Shell(scratch, call, executor).run(script)
    except AssertionError as error:
        found.append(str(error))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--source", choices=("wheel", "git"), default="wheel")
    parser.add_argument(
        "--only", nargs="+", choices=["demo", *describe_templates()], default=["demo", *describe_templates()]
    )
    options = parser.parse_args()
    os.environ["CYCLEDA_SAMPLE_DATA"] = str(
        Path(os.environ.get("CYCLEDA_SAMPLE_DATA", ROOT / "../shared/data")).resolve()
    )

    with tempfile.TemporaryDirectory(prefix="cycleda-install-") as name:
        scratch, targets = Path(name), []
        source = build_wheel(scratch) if options.source == "wheel" else f"git+{ROOT.as_uri()}"
        uv("venv", "--python", options.python, venv := scratch / "my venv")
        uv("pip", "install", "--python", venv, source)
        print(f"Installed from {options.source} on {next(venv.glob('lib/python*')).name}.", flush=True)
        for case in options.only:
            script, executor = ("cycleda demo", None) if case == "demo" else (TEMPLATE.format(name=case), "inline")
            found = find_failures(script, scratch / case, venv, executor)
            seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            print(f"{case}: {'FAILED' if found else 'works'}, {seconds:.0f} CPU s so far", *found, sep="\n", flush=True)
            targets.append(Target(f"{case}: failures and foreign lines", len(found), floor=0, goal=0))
    conclude(targets)


if __name__ == "__main__":
    main()
