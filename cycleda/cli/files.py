"""What `check` and `run` do with each kind of file. Prefect loads only after the file."""

from functools import partial
from pathlib import Path

from cycleda.cli import precip
from cycleda.settings.kinds import load_settings
from cycleda.settings.precipitation import Precipitation
from cycleda.settings.sets import ExperimentSet
from cycleda.store.sets import recorded_settings


def check(file: Path, overrides: list[str] | None) -> None:
    """Validate the experiment, set or gauge maps that a file describes, and print the plan."""
    match load_settings(file, overrides or ()):
        case Precipitation() as settings:
            precip.show_plan(settings)
        case ExperimentSet() as chosen:
            from cycleda.cli.sets import show_plans

            show_plans(chosen)
        case experiment:
            from cycleda.cli.running import show_plan

            show_plan(experiment)


def run(file: Path, overrides: list[str] | None, folder: Path) -> None:
    """Run or resume in `folder` the experiment, set or gauge maps that a file describes, and print a summary."""
    match load_settings(file, overrides or (), partial(recorded_settings, folder)):
        case Precipitation() as settings:
            precip.run_and_summarise(settings, folder)
        case ExperimentSet() as chosen:
            from cycleda.cli.sets import run_all

            run_all(chosen, folder)
        case experiment:
            from cycleda.cli.running import run_and_summarise

            run_and_summarise(experiment, folder)
