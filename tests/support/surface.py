"""The public surface, an entry a line. `python -m tests.support.surface` adds what is new to docs/interface.txt."""

import contextlib
import inspect
import io
import re
import sys
import warnings
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args, get_origin
from unittest import mock

import typer

from cycleda import cli
from cycleda.analysis import METHODS
from cycleda.base.errors import InputError, RunError
from cycleda.base.section import Section
from cycleda.cli.app import app
from cycleda.models import MODELS, Model
from cycleda.observations import table
from cycleda.observations.operators import OPERATORS
from cycleda.observations.qc.filters import QUALITY_FILTERS
from cycleda.observations.readers import READERS
from cycleda.report import comparison
from cycleda.settings.experiment import Experiment
from cycleda.settings.offline_analysis import SingleObservation
from cycleda.settings.precipitation import Precipitation
from cycleda.settings.sets import SetSettings
from cycleda.settings.templates import describe_templates
from cycleda.verification import scores
from cycleda.verification.files import accumulator

INTERFACE_FILE = Path(__file__).parents[2] / "docs/interface.txt"
HEADING = "# Everything that stays compatible. extending.md says how to read this list, and how to add to it."
RECORD_COMMAND = "python -m tests.support.surface"

MODULES = ("cycleda", "cycleda.extend", "cycleda.testing")
INTERNAL = (
    "cycleda.extend.Source.report_damage",
    "cycleda.extend.Source.damage",
    "cycleda.extend.Source.cut_off",
    "cycleda.extend.Source.accounts",
    "cycleda.extend.Source.read_beside",
    "cycleda.extend.Model.outline",
)
# Of these classes, only the members that extending.md names are promised.
DOCUMENTED_ONLY = ("cycleda.extend.ObservationOperator", "cycleda.extend.Profiles")


def current_surface():
    return {
        *_python_entries(),
        *_command_entries("command", typer.main.get_command(app)),
        *_registry_and_setting_entries(),
        *_column_entries(),
        *_exit_code_entries(),
    }


def recorded_surface():
    return {
        line for line in INTERFACE_FILE.read_text(encoding="utf-8").splitlines() if line and not line.startswith("#")
    }


def _python_entries():
    for module in map(import_module, MODULES):
        for name in module.__all__:
            found, name = getattr(module, name), f"{module.__name__}.{name}"
            yield f"python {name}{_signature(found)}"
            if inspect.isclass(found):
                members = {*vars(found), *inspect.get_annotations(found)}
                if name in DOCUMENTED_ONLY:
                    page = INTERFACE_FILE.with_name("extending.md").read_text("utf-8")
                    members &= set(re.findall(r"`(?:at\.)?(\w+)", page))
                for member in members:
                    if not member.startswith(("_", "model_")) and f"{name}.{member}" not in INTERNAL:
                        yield f"python {name}.{member}{_signature(vars(found).get(member))}"


def _signature(found):
    """Without annotations, which Python's versions print differently."""
    if not inspect.isfunction(found):
        return ""
    parameters = inspect.signature(found).parameters.values()
    return str(inspect.Signature([one.replace(annotation=one.empty) for one in parameters]))


def _command_entries(name, command):
    yield name
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    for place, one in enumerate(arguments, 1):
        yield f"{name} argument {place}{'...' * (one.nargs < 0)}"
    for one in command.params:
        if one not in arguments:
            yield from (f"{name} {word}{'' if one.is_flag else ' VALUE'}" for word in one.opts + one.secondary_opts)
    for word, inner in getattr(command, "commands", {}).items():
        yield from _command_entries(f"{name} {word}", inner)


def _registry_and_setting_entries():
    for registry in (MODELS, READERS, OPERATORS, QUALITY_FILTERS, METHODS):
        yield f"group {registry.group}"
        yield from (f"group {registry.group} has {name}" for name in registry.built_in)
    yield from (f"template {name}" for name in describe_templates())
    files = {"experiment": Experiment, "set": SetSettings, "precip": Precipitation, "--single": SingleObservation}
    for name, section in files.items():
        yield from _setting_entries(section, f"{name} ")
    for kind in MODELS.built_in:
        yield from _setting_entries(MODELS[kind], f"experiment model({kind}).")


def _setting_entries(section, prefix):
    for key, field in section.model_fields.items():
        parts = list(_nested_types(field.annotation))
        groups = [part for part in parts if inspect.isclass(part) and issubclass(part, Section) and part is not Model]
        yield from (line for group in groups for line in _setting_entries(group, f"{prefix}{key}."))
        choices = [choice for part in parts if get_origin(part) is Literal for choice in get_args(part)]
        yield from (f"setting {prefix}{key} takes {choice}" for choice in choices)
        if not (groups or choices):
            yield f"setting {prefix}{key}"


def _nested_types(annotation):
    yield annotation
    for part in get_args(annotation):
        yield from _nested_types(part)


def _column_entries():
    for command, columns in {
        "scores": ("cycle", *scores.COLUMNS),
        "obs": table.COLUMNS,
        "verify": (*accumulator.LABELS, *accumulator.COLUMNS),
        "compare": comparison.COLUMNS,
    }.items():
        yield f"columns {command} --csv: {', '.join(columns)}"


def _exit_code_entries():
    endings = {"done": None, "the run failed": RunError(), "bad input or settings": InputError()}
    for meaning, error in (endings | {"stopped": KeyboardInterrupt()}).items():
        with (
            mock.patch("cycleda.cli.app.app", _app_that_raises(error)),
            mock.patch.object(sys, "argv", ["cycleda"]),
            mock.patch("signal.signal"),
            warnings.catch_warnings(),
            contextlib.redirect_stderr(io.StringIO()),
        ):
            try:
                cli.main()
            except SystemExit as ended:
                code = ended.code or 0
        yield f"exit {code}: {meaning}"


def _app_that_raises(error):
    def end():
        if error:
            raise error

    stand_in = typer.Typer()
    stand_in.command()(end)
    return stand_in


if __name__ == "__main__":
    now, before = current_surface(), recorded_surface()
    INTERFACE_FILE.write_text("\n".join([HEADING, *sorted(now | before)]) + "\n", encoding="utf-8")
    print(*(f"added: {line}" for line in sorted(now - before)), sep="\n")
    sys.exit("\n".join(f"gone or changed, and still promised: {line}" for line in sorted(before - now)) or None)
