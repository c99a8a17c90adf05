"""The settings of `cycleda analyse`."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from cycleda.analysis.settings import AnalysisSettings
from cycleda.base.errors import InputError, warn
from cycleda.base.section import ANY_CASE, Section
from cycleda.observations.settings import ObservationSettings
from cycleda.settings.experiment import Experiment
from cycleda.settings.loading import apply_override, read_settings, resolve_paths, validate_settings
from cycleda.settings.operations import ExecutorSettings


class OfflineAnalysisSettings(Section):
    """The parts of an experiment file that one analysis needs."""

    seed: int = Field(1, ge=0)
    """Fixes the draws of additive inflation."""
    observations: ObservationSettings = ObservationSettings()
    """Observations and their quality control."""
    analysis: AnalysisSettings = AnalysisSettings()
    """How observations correct the ensemble."""
    executor: ExecutorSettings = ExecutorSettings(kind="inline")
    """Where tasks run."""


class SingleObservation(Section):
    """One made-up observation, to see how the ensemble spreads it."""

    variable: Annotated[str, ANY_CASE]
    """What is observed."""
    latitude: float = Field(ge=-90, le=90)
    """In degrees north."""
    longitude: float = Field(ge=-180, le=360)
    """In degrees east."""
    pressure_hpa: float | None = Field(None, gt=0, le=1150)
    """Its level, unless it is a surface value."""
    departure: float
    """How far it lies above the background mean, in SI units."""
    error: float = Field(gt=0)
    """Its standard deviation, in SI units."""


def read_sections(path: Path | None, used: Collection[str], overrides: Sequence[str]) -> dict[str, Any]:
    """Read only the `used` top-level keys of an experiment file, if there is one, and apply overrides.

    Keys that no experiment has are kept, so that validation reports them.
    """
    unused = Experiment.model_fields.keys() - set(used)
    given = {key: value for key, value in (read_settings(path) if path else {}).items() if key not in unused}
    for assignment in overrides:
        apply_override(given, assignment)
    return given


def load_offline_analysis(path: Path | None, overrides: Sequence[str]) -> OfflineAnalysisSettings:
    """Load the settings of `cycleda analyse` from a file, if any, and KEY=VALUE overrides.

    A whole experiment file will do: what concerns only cycling is ignored. The executor is inline by default.

    Raises:
        InputError: The file cannot be read, or a setting is invalid.
    """
    given = read_sections(path, OfflineAnalysisSettings.model_fields, overrides)
    if isinstance(given.get("executor"), dict):
        given["executor"].setdefault("kind", "inline")
    settings = validate_settings(OfflineAnalysisSettings, given, str(path or "--set"))
    settings = settings.model_copy(update={"analysis": _without_forecasts(settings.analysis)})
    return resolve_paths(path or Path.cwd() / "--set", settings)


def _without_forecasts(analysis: AnalysisSettings) -> AnalysisSettings:
    """Turn off, with a warning, what acts on the forecasts of a run or is made from them."""
    additive, plain = analysis.additive_inflation, AnalysisSettings()
    keys = [
        "balance",
        "balance_span",
        "model_bias",
        *(["additive_inflation"] if additive and not additive.path else []),
    ]
    unused = {key: getattr(plain, key) for key in keys if getattr(analysis, key) != getattr(plain, key)}
    for key in unused:
        warn(f"analysis.{key}: it needs the forecasts of a run, so `cycleda analyse` goes without it.")
    return analysis.model_copy(update=unused)


def parse_single_observation(text: str) -> SingleObservation:
    """Parse the KEY=VALUE,... text of --single. Raise InputError if a part is missing or invalid."""
    pairs = [part.partition("=") for part in text.split(",")]
    given = {key.strip(): value.strip() for key, _, value in pairs}
    required = [name for name, field in SingleObservation.model_fields.items() if field.is_required()]
    missing = [name for name in required if name not in given]
    if missing or not all(equals for _, equals, _ in pairs):
        raise InputError(
            f"--single: {f'{missing[0]} is missing' if missing else 'a part has no value'}. Write it as "
            "variable=t,latitude=45,longitude=10,pressure_hpa=500,departure=1,error=1."
        )
    return validate_settings(SingleObservation, given, "--single")
