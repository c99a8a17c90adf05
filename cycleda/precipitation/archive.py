"""An archive of daily fields, of which only the days that are asked for are read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from itertools import groupby
from pathlib import Path

import cftime
import numpy as np
import xarray as xr

from cycleda.base.errors import InputError, did_you_mean, warn
from cycleda.base.units import find_mm_factor
from cycleda.gridded.cf_axes import find_mesh
from cycleda.gridded.netcdf_files import get_text
from cycleda.gridded.opening import open_fields
from cycleda.gridded.pieces import Mesh
from cycleda.grids.base import Floats
from cycleda.precipitation.paths import file_signature, require_files
from cycleda.precipitation.settings import BackgroundSettings

Date = tuple[int, int, int]  # in the archive's own calendar

PLAUSIBLE_MEAN_MM = (0.02, 60.0)  # in a day, over the domain and the seasons
_RAIN_NAMES = ("pr", "tp", "precip", "prcp", "precipitation", "rr", "rain", "prate", "apcp")
_MAX_PRELOADED_VALUES = 5_000_000  # an archive with fewer values is read once
_SAMPLED_VALUES = 10_000_000
_CALENDAR_ALIASES = {"gregorian": "standard", "proleptic_gregorian": "standard", "365_day": "noleap"}


@dataclass
class _File:
    path: Path
    variable: xr.Variable  # not yet read, in the file's own order
    dims: tuple[str, str, str]  # of time, rows and columns
    mesh: Mesh
    dates: list[Date]
    calendar: str
    to_mm: float

    def read(self, first: int, last: int) -> Floats:
        """[day, cell] in mm. A model's slightly negative rain is none, and a code such as -999 is a gap."""
        try:
            part = self.variable.isel({self.dims[0]: slice(first, last + 1)}).load().transpose(*self.dims)
        except (OSError, RuntimeError) as error:
            raise InputError(f"{self.path} is damaged ({error}). Fetch it again.") from None
        with np.errstate(over="ignore"):
            values = np.multiply(part.values, self.to_mm, dtype=np.float32, order="C").reshape(last + 1 - first, -1)
        values[(values <= -1) | (values > 1e20)] = np.nan
        return np.maximum(values, 0, out=values)


class Archive:
    """Files of daily precipitation on one grid and in one calendar. Days may be absent, and in any order.

    Args:
        paths: netCDF or GRIB files.
        settings: The variable, its units, and the window of the climatological ensemble.

    Raises:
        InputError: A file is unusable, the files differ in grid or calendar, or a day occurs twice.
    """

    def __init__(self, paths: Sequence[Path], settings: BackgroundSettings) -> None:
        self._settings, self._files = settings, [_open_file(path, settings) for path in paths]
        first = self._files[0]
        self.name = str(first.path) + (f" (and {len(paths) - 1} more)" if len(paths) > 1 else "")
        self.mesh, self._calendar = first.mesh, first.calendar
        self._index: dict[Date, tuple[int, int]] = {}
        for number, file in enumerate(self._files):
            if not file.mesh.matches(first.mesh) or file.calendar != first.calendar:
                raise InputError(f"{file.path}: its grid or calendar differs from that of {first.path}. Leave one out.")
            for index, day in enumerate(file.dates):
                if (other := self._index.setdefault(day, (number, index))) != (number, index):
                    raise InputError(_describe_duplicate(day, file.path, self._files[other[0]].path))
        if sum(file.variable.size for file in self._files) < _MAX_PRELOADED_VALUES:
            for file in self._files:
                file.variable.load()

    def members(self, day: date) -> list[Date]:
        """List the dates of a day's climatological ensemble: those around the same date in other years.

        A window may cross a year's end. The window around `day` itself is left out.

        Raises:
            InputError: The archive has fewer than `minimum_members` of them.
        """
        days, years = self._settings.days, self._settings.years
        dates = []
        for year in range(day.year - years, day.year + years + 1):
            if year != day.year:
                month = cftime.datetime(year, day.month, 1, calendar=self._calendar)
                centre = month + timedelta(min(day.day, month.daysinmonth) - 1)
                around = (centre + timedelta(step) for step in range(-days, days + 1))
                dates += [key for each in around if (key := (each.year, each.month, each.day)) in self._index]
        self.require_enough(day, len(dates))
        return dates

    def require_enough(self, day: date, count: int) -> None:
        """Raise InputError if `count` members are too few for a day's ensemble."""
        settings = self._settings
        if count < settings.minimum_members:
            raise InputError(
                f"{self.name}: the archive is too short for {day}. It has {count} fields within {settings.days} days "
                f"of that date in the {settings.years} years either side, and runs from {_iso(min(self._index))} to "
                f"{_iso(max(self._index))}. Add years, or lower background.minimum_members from "
                f"{settings.minimum_members}."
            )

    def paths(self, dates: Sequence[Date]) -> list[Path]:
        """List the files that hold these dates, each once."""
        return list(dict.fromkeys(self._files[self._index[day][0]].path for day in dates))

    def read(self, dates: Sequence[Date]) -> Iterator[Floats]:
        """Yield each date's field [cell] in mm. Days that lie together in a file are read together."""
        places = enumerate(self._index[day] for day in dates)
        for (number, _), run in groupby(places, lambda item: (item[1][0], item[1][1] - item[0])):
            indices = [index for _, (_, index) in run]
            yield from self._files[number].read(indices[0], indices[-1])

    def check_units(self) -> None:
        """Check that the mean daily precipitation is plausible.

        A wrong unit is out by a factor of 1,000 or more, which a sample of each stated unit's days shows.

        Raises:
            InputError: The mean is implausible. If the settings state the units, this is only a warning.
        """
        max_days = int(np.clip(_SAMPLED_VALUES // np.prod(self.mesh.shape), 5, 100))
        for factor in {file.to_mm for file in self._files}:
            files = [file for file in self._files if file.to_mm == factor]
            dates = [day for file in files for day in file.dates]
            fields = self.read(dates[:: -(-len(dates) // max_days)])
            means = [np.nanmean(field, dtype=float) for field in fields if not np.isnan(field).all()]
            mean, (low, high) = float(np.mean(means)) if means else np.nan, PLAUSIBLE_MEAN_MM
            if not low <= mean <= high:
                units = self._settings.units or get_text(files[0].variable, "units")
                doubt = f"{files[0].path}: the units '{units}' are doubtful, as they give a mean of {mean:.3g} mm a day"
                if not self._settings.units:
                    raise InputError(f"{doubt}. Set background.units to the true ones, or to these if they are right.")
                warn(f"{doubt}. Check background.units.")


def open_archive(settings: BackgroundSettings) -> Archive:
    """Open the archive that the settings name. A process opens it once, until one of its files changes."""
    paths = require_files(settings.archive, "background.archive")
    return _cached_archive(tuple(paths), tuple(map(file_signature, paths)), settings)


@lru_cache(maxsize=1)
def _cached_archive(paths: tuple[Path, ...], stamps: object, settings: BackgroundSettings) -> Archive:
    return Archive(paths, settings)


def open_netcdf(path: Path) -> xr.Dataset:
    """Open a netCDF file lazily, with its times undecoded. Raise InputError if it is unreadable."""
    try:
        return xr.open_dataset(
            path, engine="netcdf4", decode_times=False, decode_timedelta=False, decode_coords=False, cache=False
        )
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: it is not a readable netCDF file ({error}). Check it, or fetch it again.") from None


def find_gridded_variables(file: xr.Dataset, path: Path) -> dict[str, tuple[Mesh, tuple[str, str]]]:
    """Find the variables that lie on a horizontal grid, each with that grid and its two dimensions."""
    listed = {name for variable in file.variables.values() for name in get_text(variable, "coordinates").split()}
    candidates = {
        str(name): variable.variable
        for name, variable in file.data_vars.items()
        if variable.ndim >= 2 and name not in listed and not get_text(variable.variable, "units").startswith("degree")
    }
    return {name: found for name, variable in candidates.items() if (found := find_mesh(file, variable, path))}


def extract_mesh(fields: xr.Dataset) -> Mesh:
    """Return the horizontal grid of what `open_fields` returns."""
    return Mesh(np.asarray(fields["latitude"], float), np.asarray(fields["longitude"], float), "")


def _open_file(path: Path, settings: BackgroundSettings) -> _File:
    if _is_grib(path):
        return _open_grib(path, settings)
    file = open_netcdf(path)
    fields = find_gridded_variables(file, path)
    name = _rain_variable(file, list(fields), settings.variable, path)
    variable, (mesh, horizontal) = file.variables[name], fields[name]
    time_axes = [
        other
        for other in file.variables.values()
        if other.ndim == 1 and other.dims[0] in variable.dims and " since " in get_text(other, "units").lower()
    ]
    if not time_axes or not time_axes[0].size:
        raise InputError(f"{path}: '{name}' has no times with units such as 'days since 1950-01-01'. Add them.")
    dims = (str(time_axes[0].dims[0]), *horizontal)
    others = {str(dim): size for dim, size in variable.sizes.items() if dim not in dims}
    if extra := [dim for dim, size in others.items() if size > 1]:
        raise InputError(f"{path}: '{name}' has the further dimension '{extra[0]}'. Keep one entry of it.")
    variable = variable.isel(dict.fromkeys(others, 0))
    units = settings.units or get_text(variable, "units")
    if (to_mm := find_mm_factor(units)) is None:
        problem = f"the units '{units}' of '{name}' are not those of rain" if units else f"'{name}' has no units"
        raise InputError(f"{path}: {problem}. Set background.units, such as to mm, m or kg m-2 s-1.")
    return _File(path, variable, dims, mesh, *_decode_dates(file, time_axes[0], path), to_mm)


def _is_grib(path: Path) -> bool:
    try:
        with path.open("rb") as stream:
            head = stream.read(4096)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Name the archive's files, with * if there are many.") from None
    return b"GRIB" in head and not head.startswith((b"CDF", b"\x89HDF"))


def _open_grib(path: Path, settings: BackgroundSettings) -> _File:
    fields = open_fields(path)
    has_totals = "precip" in fields and fields["precip"].ndim == 3
    if not has_totals or (fields["precip_period"] != np.timedelta64(1, "D")).any():
        raise InputError(f"{path}: it does not hold one 24 h precipitation total for each time. Make daily sums of it.")
    middles = (fields["time"].values - np.timedelta64(12, "h")).astype("datetime64[D]").tolist()
    mesh, dates = extract_mesh(fields), [(day.year, day.month, day.day) for day in middles]
    to_mm = find_mm_factor(settings.units or "mm") or 1.0
    return _File(path, fields.variables["precip"], ("time", *mesh.dims), mesh, dates, "standard", to_mm)


def _rain_variable(file: xr.Dataset, names: list[str], wanted: str | None, path: Path) -> str:
    if not names:
        raise InputError(f"{path}: no variable in it has a latitude and longitude. Add them, or a CF grid_mapping.")
    if wanted is not None:
        if wanted not in names:
            advice = did_you_mean(wanted, names)
            raise InputError(f"{path}: it has no field '{wanted}' for background.variable. {advice}")
        return wanted
    likely = [name for name in names if name.lower() in _RAIN_NAMES] or [
        name for name in names if "precipitation" in get_text(file.variables[name], "standard_name")
    ]
    if len(likely or names) > 1:
        raise InputError(f"{path}: it holds {', '.join(names[:20])}. Name the precipitation as background.variable.")
    return (likely or names)[0]


def _decode_dates(file: xr.Dataset, time_axis: xr.Variable, path: Path) -> tuple[list[Date], str]:
    """A total belongs to the date of its period's middle, or without bounds to that of its time."""
    units, calendar = get_text(time_axis, "units"), get_text(time_axis, "calendar").lower() or "standard"
    bounds = file.variables.get(get_text(time_axis, "bounds"))
    numbers = (
        bounds.values.mean(axis=1) if bounds is not None and bounds.shape == (time_axis.size, 2) else time_axis.values
    )
    try:
        dates = [(time.year, time.month, time.day) for time in cftime.num2date(numbers, units, calendar)]
    except (ValueError, OverflowError, AttributeError) as error:
        raise InputError(f"{path}: its times ('{units}', calendar {calendar}) are not dates: {error}.") from None
    if len(dates) > 2 and len({day[:2] for day in dates}) == len(dates):
        raise InputError(f"{path}: it has one field a month or fewer. Give an archive of daily totals.")
    return dates, _CALENDAR_ALIASES.get(calendar, calendar)


def _describe_duplicate(day: Date, path: Path, other: Path) -> str:
    if path == other:
        return f"{path}: it has several fields on {_iso(day)}. Make daily totals of them, such as with `cdo daysum`."
    return f"{path}: {_iso(day)} is also in {other}. Give each day once, as a daily total."


def _iso(day: Date) -> str:
    return "{:04}-{:02}-{:02}".format(*day)
