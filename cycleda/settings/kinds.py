"""The three kinds of file that `check`, `run`, `serve` and `deploy` take."""

from collections.abc import Sequence
from pathlib import Path

from cycleda.settings.experiment import Experiment
from cycleda.settings.loading import build_experiment, read_settings
from cycleda.settings.precipitation import Precipitation, build_precipitation
from cycleda.settings.sets import ExperimentSet, Recorded, build_set


def load_settings(
    path: Path, overrides: Sequence[str] = (), recorded: Recorded = lambda _: None
) -> Experiment | ExperimentSet | Precipitation:
    """Load an experiment, a set or gauge maps, whichever the file's keys show it to be.

    A file with a model is never taken for gauge maps.

    Args:
        path: The YAML file.
        overrides: KEY=VALUE assignments, from --set.
        recorded: Gives the stored settings of the runs that are resumed, which fill in what the file leaves out.

    Raises:
        InputError: The file cannot be read, or a setting is invalid.
    """
    given = read_settings(path)
    if given.keys() & {"variants", "seeds", "streams"}:
        return build_set(given, path, overrides, recorded)
    if given.keys() & {"gauges", "background"} and "model" not in given:
        return build_precipitation(given, path, overrides)
    return build_experiment(given, path, overrides, recorded(""))
