"""The settings of `cycleda precip`."""

from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from cycleda.base.errors import InputError
from cycleda.base.section import Section, SettingError
from cycleda.base.times import Duration, parse_time
from cycleda.precipitation.settings import (
    ONE_OR_MORE,
    BackgroundSettings,
    CrossValidation,
    DayEnd,
    GaugeSource,
    MethodSettings,
    QualitySettings,
)
from cycleda.settings.loading import absolute_path, apply_override, read_settings, validate_settings
from cycleda.settings.operations import Blocks, ExecutorSettings

# Settings that the first start of a run fixes.
FIXED = {"day_ends", "background", "quality", "analysis", "regrid_degrees"}


def _parse_day(given: Any) -> date:
    moment = parse_time(given)
    if moment.time() != time():
        raise ValueError(f"'{given}' has an hour. Write the date alone, and give the hour as day_ends")
    if not 1700 <= moment.year <= 2200:
        raise ValueError(f"the year {moment.year} is not between 1700 and 2200")
    return moment.date()


Day = Annotated[date, BeforeValidator(_parse_day)]


class DailySchedule(Section):
    """When `cycleda serve` and `cycleda deploy` map each day."""

    delay: Duration = Field(timedelta(hours=6), le=timedelta(days=366))
    """How long after its end a day is mapped."""
    deadline: Duration | None = Field(None, le=timedelta(days=400))
    """How long after its end a day is late unless it is mapped. By default, 12 h after the delay."""

    @model_validator(mode="after")
    def _check_deadline(self) -> Self:
        if self.deadline is not None and self.deadline <= self.delay:
            raise SettingError("deadline", "no day would have been mapped by then. Make it longer than schedule.delay.")
        return self


class Precipitation(Section):
    """Daily maps of precipitation from gauges."""

    name: str = Field("precipitation", min_length=1, max_length=100)
    """A title for the report and Prefect. By default, the file's name."""
    start: Day
    """The first day."""
    end: Day | None
    """The last day. null goes on up to the present."""
    day_ends: DayEnd = timedelta(hours=24)
    """When a map's day ends, after 00 UTC of its date. 12h is from noon to noon, and 31h is 07 UTC on the next date."""
    regrid_degrees: float | None = Field(None, ge=0.01, le=30)
    """Also write the amounts on pixels of this size, with the total conserved."""
    background: BackgroundSettings
    """The ensemble that gives the first guess, its covariance and the grid."""
    gauges: Annotated[tuple[GaugeSource, ...], ONE_OR_MORE] = Field(min_length=1)
    """The sources of gauges."""
    quality: QualitySettings = QualitySettings()
    """Checks for gross errors."""
    analysis: MethodSettings = MethodSettings()
    """How gauges correct the first guess."""
    cross_validation: CrossValidation | None = CrossValidation()
    """Each gauge is estimated from the others. null turns that off."""
    executor: ExecutorSettings = ExecutorSettings(kind="inline")
    """Where days are mapped, as for an experiment, but inline by default."""
    schedule: DailySchedule = DailySchedule()
    """When scheduled days are mapped."""
    notify: Blocks = ()
    """Prefect notification blocks that are told of each trouble and of its end, as for an experiment."""

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.end and self.end < self.start:
            raise SettingError("end", f"{self.end} is before the start, {self.start}")
        if self.regrid_degrees and abs((rows := 180 / self.regrid_degrees) - round(rows)) > 1e-6:
            raise SettingError("regrid_degrees", "it must divide 180, as 0.1, 0.25 and 0.5 do")
        return self

    @property
    def scored_methods(self) -> list[str]:
        """The methods to cross-validate, the map's own first. It is empty if that is off."""
        if self.cross_validation is None:
            return []
        return list(dict.fromkeys((self.analysis.method, *self.cross_validation.methods)))

    def end_of(self, day: date) -> datetime:
        """Return the time in UTC at which the map's day of this date ends."""
        return datetime.combine(day, time(), UTC) + self.day_ends

    def days(self, due_at: datetime | None = None) -> list[date]:
        """List the days to map, or only those due at `due_at`. An open period ends at the present."""
        counts = [(self.end - self.start).days + 1] if self.end else []
        if due_at or not self.end:
            counts.append(((due_at or datetime.now(UTC)) - self.schedule.delay - self.end_of(self.start)).days + 1)
        return [self.start + timedelta(index) for index in range(min(counts))]


def load_precipitation(path: Path, overrides: Sequence[str] = ()) -> Precipitation:
    """Read and validate the settings of gauge maps.

    Args:
        path: The YAML file. Relative paths in it are taken from its folder.
        overrides: KEY=VALUE assignments, from --set.

    Raises:
        InputError: The file cannot be read, is a cycling experiment, names a URL, or has an invalid setting.
    """
    return build_precipitation(read_settings(path), path, overrides)


def build_precipitation(given: dict[str, Any], path: Path, overrides: Sequence[str]) -> Precipitation:
    """Do what `load_precipitation` does, with the file's settings already read. It changes `given`."""
    if "model" in given and "gauges" not in given:
        raise InputError(f"{path}: it is a cycling experiment. Use `cycleda run`, or start with `cycleda init gauges`.")
    given.setdefault("name", path.stem[:100])
    for assignment in overrides:
        apply_override(given, assignment)
    if isinstance(given.get("executor"), dict):
        given["executor"].setdefault("kind", "inline")
    settings = validate_settings(Precipitation, given, str(path))
    if settings.background.forecast and "ratio_power" not in settings.analysis.oi.model_fields_set:
        apply_override(given, "analysis.oi.ratio_power=0")  # a forecast that is wrongly dry gives enormous ratios
        settings = validate_settings(Precipitation, given, str(path))
    gauges = tuple(_resolve_section_paths(source, ("path", "stations"), path, "gauges") for source in settings.gauges)
    background = _resolve_section_paths(settings.background, ("archive", "forecast", "mask"), path, "background")
    return settings.model_copy(update={"gauges": gauges, "background": background})


def _resolve_section_paths(section: Section, names: tuple[str, ...], file: Path, key: str) -> Section:
    def located(given: Any) -> Any:
        if isinstance(given, str) and "://" in (found := absolute_path(given, file)):
            raise InputError(f"{file}: {key}: only files on disk are read, not URLs. Fetch them first.")
        return found if isinstance(given, str) else given and tuple(map(located, given))

    return section.model_copy(update={name: located(getattr(section, name)) for name in names})
