"""A real bash whose `cycleda` calls back into this process, so that commands can be shrunk and need not start Python.

Its PATH holds only plain tools, so a command that is neither run here nor listed in TESTED_ELSEWHERE fails.
"""

import os
import shlex
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import typer
import yaml

from cycleda.base.files import cache_directory
from cycleda.cli.app import app
from cycleda.settings.loading import apply_override, read_settings
from cycleda.settings.templates import template_path
from tests.manual.pages import ROOT
from tests.manual.small import small_options

GIVEN = Path(__file__).parent / "given"
TOOLS = "awk bash cat chmod cp cut dirname env grep gzip head ln ls mkdir mv rm sed sh sort tail touch wc".split()  # noqa: SIM905

# What needs a server, SLURM or a registry, and the test that runs it for real.
TESTED_ELSEWHERE = {
    "cycleda serve": "system/test_deployments.py::test_from_the_ui_a_failed_cycle_is_retried_and_a_member_is_rerun",
    "cycleda deploy": "system/test_deployments.py::test_a_deployment_fires_on_time_waits_for_the_writer",
    "prefect worker start": "system/test_deployments.py::test_a_deployment_fires_on_time_waits_for_the_writer",
    "executor.kind=slurm": "system/test_slurm.py::test_slurm_gives_the_local_bytes_and_survives_scancel_in_mid_task",
    "pip install": "system/test_wheel.py::test_the_wheel_holds_every_file_and_runs_away_from_the_source",
}

_FUNCTIONS = r"""
set -euo pipefail
_ask() {
    printf '%s\0' "$@" > "$TALK/words"
    env -0 > "$TALK/variables"
    echo >&"$ASK"
    local code
    read -r code <&"$ANSWER"
    cat "$TALK/out"
    return "$code"
}
cycleda() {
    _ask cycleda "$@" || return
    if [[ $1 == init && -f "$GIVEN/template-${2-}.sh" ]]; then source "$GIVEN/template-$2.sh" "${3:-$2.yaml}"; fi
}
amend() { _ask amend "$@"; }
make() { _ask make "$@"; }
pip() { _ask pip "$@"; }
prefect() { _ask prefect "$@"; }
trap 'echo "Failed: $BASH_COMMAND" >&2' ERR
"""


class Shell:
    """`call(*arguments)` runs cycleda in the current folder, and returns its `code`, `out` and `err`."""

    def __init__(self, scratch, call, executor="inline"):
        self.folder, self.talk = scratch / "my work", scratch / "talk"
        self.call, self.executor, self.transcript = call, executor, []
        shutil.copytree(ROOT / "docs/examples", self.folder / "docs/examples")
        shutil.copytree(template_path("lorenz96").parent, self.folder / "cycleda/settings/templates")
        (self.folder / ".venv/bin").mkdir(parents=True)
        (self.folder / ".venv/bin/activate").touch()
        (tools := self.talk / "bin").mkdir(parents=True)
        for tool in TOOLS:
            (tools / tool).symlink_to(shutil.which(tool))
        path = shlex.quote(os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")]).rstrip(os.pathsep))
        (tools / "python").write_text(f'#!/bin/sh\nPYTHONPATH={path} exec {shlex.quote(sys.executable)} -P "$@"\n')
        (tools / "python").chmod(0o755)

    def run(self, script):
        (asked, ask), (answer, answered) = os.pipe(), os.pipe()
        variables = os.environ | {"PATH": str(self.talk / "bin"), "HOME": str(self.folder), "GIVEN": str(GIVEN)}
        variables |= {"TALK": str(self.talk), "ASK": str(ask), "ANSWER": str(answer)}
        variables["CYCLEDA_CACHE"] = str(cache_directory(""))
        with (self.talk / "log").open("w") as log:
            bash = subprocess.Popen(
                [shutil.which("bash"), "-c", _FUNCTIONS + script],
                cwd=self.folder,
                env=variables,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
                pass_fds=(ask, answer),
            )
        os.close(ask)
        os.close(answer)
        with bash, os.fdopen(asked) as questions, os.fdopen(answered, "w") as answers:
            for _ in questions:
                print(self._answer(), file=answers, flush=True)
        assert bash.returncode == 0, "\n".join([*self.transcript[-2:], (self.talk / "log").read_text()])

    def _answer(self):
        program, *words = (self.talk / "words").read_text().split("\0")[:-1]
        variables = dict(line.split("=", 1) for line in (self.talk / "variables").read_text().split("\0")[:-1])
        ours = {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}
        (self.talk / "out").write_text("")
        with chdir(variables["PWD"]), patch.dict(os.environ, variables | ours):
            return getattr(self, f"_{program}")(*words) or 0

    def _cycleda(self, *words):
        done = self.call(*self._shrink(*words))
        self.transcript.append(f"$ cycleda {shlex.join(words)}\n{done.out[-2000:]}{done.err}")
        (self.talk / "out").write_text(done.out)
        return done.code

    def _shrink(self, name, *rest):
        if name not in ("check", "demo", "deploy", "precip", "run", "serve") or "--help" in rest:
            return name, *rest
        given = typer.main.get_command(app).commands[name].make_context(name, list(rest)).params
        file, overrides = Path(given.get("file") or template_path("global-twin")), list(given["overrides"] or ())
        small = small_options(file, overrides, os.environ, self.executor)
        if name in ("serve", "deploy"):
            return "check", file, *(f"--set={override}" for override in overrides), *small
        return name, *rest, *small

    def _amend(self, file, *assignments):
        settings = read_settings(Path(file))
        for assignment in assignments:
            apply_override(settings, assignment)
        Path(file).write_text(yaml.safe_dump(settings, sort_keys=False))

    def _make(self, target, *_):
        """The targets other than the demo are the tests and the benchmarks themselves."""
        if target == "demo":
            return self._cycleda("demo")
        if target.startswith("bench-"):
            module = ROOT / f"benchmarks/{target.removeprefix('bench-')}.py"
            return int(not module.exists() or 'if __name__ == "__main__":' not in module.read_text())
        return int(f"\n{target}:" not in (ROOT / "Makefile").read_text())

    def _pip(self, *words):
        return int(f"pip {words[0]}" not in TESTED_ELSEWHERE)

    def _prefect(self, *words):
        return int(f"prefect {' '.join(words[:2])}" not in TESTED_ELSEWHERE)
