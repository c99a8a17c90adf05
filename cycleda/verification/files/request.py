"""From the names of files to tables of scores, or to the reason why they cannot be compared."""

import glob
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, timedelta
from pathlib import Path

import pandas as pd
import xarray as xr

from cycleda.base.errors import InputError, InputWarning, suggestion
from cycleda.gridded.opening import open_fields
from cycleda.observations import sources
from cycleda.observations.feedback import ASSIMILATED
from cycleda.observations.readers import read_observations
from cycleda.observations.readers.base import join_tables
from cycleda.observations.screening import WITHHELD, flag_unsound
from cycleda.observations.settings import SourceSettings
from cycleda.observations.table import OK
from cycleda.verification.files.accumulations import describe
from cycleda.verification.files.matching import Analyses, Choices, Points
from cycleda.verification.files.series import Series
from cycleda.verification.files.tally import FORECAST, MOST_KEPT_VALUES, REFERENCE, Tally
from cycleda.verification.settings import VerificationSettings
from cycleda.verification.spectra import spectrum

Forecast = list[tuple[str, Series]]  # its members, with a name for each that is to be scored on its own too


@dataclass(frozen=True)
class Request:
    forecasts: Sequence[str]
    against: Sequence[str]
    sources: Sequence[SourceSettings] = ()
    reference: Sequence[str] = ()
    as_members: bool = False
    by_time: bool = False
    choices: Choices = field(default_factory=Choices)
    settings: VerificationSettings = field(default_factory=VerificationSettings)

    @property
    def assumed_period(self) -> timedelta | None:
        return self.choices.period if isinstance(self.choices.period, timedelta) else None


def verify_files(request: Request, details: bool = False) -> dict[str, pd.DataFrame]:
    """The table `scores`, and perhaps `ranks`. With `details`, perhaps `places` and `spectra` too."""
    paths = _expanded(request.forecasts)
    forecasts = [_ensemble(paths, request)] if request.as_members else _by_start(paths, request)
    references = [_one(members, "--reference") for members in _by_start(_expanded(request.reference), request)]
    verifiers = _verifiers(request, {time for members in forecasts for time in members[0][1].times})
    tally = Tally(request.settings, request.by_time)
    for members in forecasts:
        names, series = zip(*members, strict=True)
        reference = [_counterpart(series[0], references)] if references else []
        for verifier in verifiers:
            if isinstance(verifier, Analyses) and not all(
                each.shares_grid(verifier.series) for each in [*series, *reference]
            ):
                target = verifier.target([*series, *reference])
                _warn(f"the grids differ, so all is interpolated to that of {target.name}.")
            for case in verifier.cases([*series, *reference], request.choices):
                tally.add(case, names)
    firsts = [members[0][1] for members in forecasts]
    _explain_gaps(tally, firsts, references, verifiers, request.choices)
    if tally.rain_values > MOST_KEPT_VALUES:
        _warn(f"Kendall's tau and the scores of each place are left out beyond {MOST_KEPT_VALUES:,} values.")
    tables = {"scores": tally.scores(), "ranks": tally.ranks()}
    if details:
        grids = [verifier.series for verifier in verifiers if isinstance(verifier, Analyses)]
        spectra = _spectra(
            {FORECAST: firsts, REFERENCE: references, "observed": grids} if "u" in tally.variables() else {}, request
        )
        tables |= {"places": tally.places(), "spectra": spectra}
    return {name: table for name, table in tables.items() if len(table)}


def _expanded(patterns: Iterable[str]) -> list[Path]:
    paths = []
    for pattern in patterns:
        found = [pattern] if Path(pattern).exists() else sorted(glob.glob(str(Path(pattern).expanduser())))  # noqa: PTH207
        if not found:
            raise InputError(f"{pattern}: there is no such file. Check the name or the pattern.")
        paths += map(Path, found)
    return list({path.resolve(): path for path in paths}.values())


def _name(paths: Sequence[Path]) -> str:
    return str(paths[0]) + (f" (with {len(paths) - 1} more)" if len(paths) > 1 else "")


def _members(fields: xr.Dataset, name: str, request: Request) -> Forecast:
    states = [fields.isel(member=n) for n in range(fields.sizes["member"])] if "member" in fields.dims else [fields]
    return [("", Series(state, name, request.assumed_period)) for state in states]


def _one(members: Forecast, option: str) -> Series:
    if len(members) > 1:
        raise InputError(f"{option}: {members[0][1].name} holds {len(members)} members. Give one, or their mean.")
    return members[0][1]


def _by_start(paths: Sequence[Path], request: Request) -> list[Forecast]:
    """Files that start at the same time, or that do not say, make one forecast."""
    groups: dict[bytes, dict[Path, xr.Dataset]] = {}
    for path in paths:
        fields = open_fields(path)
        starts = pd.unique(fields["reference_time"].values).tobytes() if "reference_time" in fields.variables else b""
        groups.setdefault(starts, {})[path] = fields
    return [
        _members(open_fields(files) if len(files) > 1 else next(iter(files.values())), _name(list(files)), request)
        for files in groups.values()
    ]


def _ensemble(paths: Sequence[Path], request: Request) -> Forecast:
    if len(paths) < 2:
        raise InputError("--members: an ensemble needs at least two different files. Name one for each member.")
    series = [_one(_members(open_fields(path), str(path), request), "--members") for path in paths]
    for other in series[1:]:
        for what, same in (
            ("grid", other.shares_grid(series[0])),
            ("times", other.times.equals(series[0].times)),
            ("variables", set(other.variables) == set(series[0].variables)),
        ):
            if not same:
                raise InputError(f"--members: {other.name} differs from {series[0].name} in its {what}. Leave it out.")
    distinct = len({path.name for path in paths} - {FORECAST, REFERENCE}) == len(paths)
    return [(path.name if distinct else str(path.absolute()), each) for path, each in zip(paths, series, strict=True)]


def _counterpart(forecast: Series, references: Sequence[Series]) -> Series:
    """The reference that starts with the forecast, or else the one that has most of its times."""
    start = forecast.start(forecast.times[-1])
    return max(
        references, key=lambda each: (each.start(each.times[-1]) == start, each.times.isin(forecast.times).sum())
    )


def _verifiers(request: Request, times: set[pd.Timestamp]) -> list[Analyses | Points]:
    grids: dict[Path, xr.Dataset] = {}
    tables = []
    for path in _expanded(request.against):
        try:
            grids[path] = open_fields(path)
        except InputError as as_grid:
            try:
                tables.append(read_observations(path))
            except InputError as as_points:
                raise InputError(f"As a grid: {as_grid}\nAs observations: {as_points}") from None
    for source in request.sources:
        moments = [time.to_pydatetime().replace(tzinfo=UTC) for time in sorted(times)]
        if not (found := dict.fromkeys(filter(None, (sources.obtain(source, time) for time in moments)))):
            raise InputError(
                f"{sources.name_at(source, moments[0])}: there is no such file. Correct observations.sources."
            )
        tables += [read_observations(path, source) for path in found]
    verifiers: list[Analyses | Points] = []
    if grids:
        fields = open_fields(grids) if len(grids) > 1 else next(iter(grids.values()))
        verifiers.append(Analyses(_one(_members(fields, _name(list(grids)), request), "--against")))
    if tables:
        table = join_tables(tables)
        table = flag_unsound(table.assign(flag=table["flag"].replace([ASSIMILATED, WITHHELD], OK)))
        neighbours = (table["flag"] == "duplicate") & (table["variable"] == "precip")  # Points counts a gauge once
        verifiers.append(Points(table[(table["flag"] == OK) | neighbours], request.assumed_period))
    if not verifiers:
        raise InputError("there is nothing to verify against. Give --against, or observations.sources in --settings.")
    return verifiers


def _explain_gaps(
    tally: Tally,
    forecasts: list[Series],
    references: list[Series],
    verifiers: list[Analyses | Points],
    choices: Choices,
) -> None:
    """Refuse if nothing was scored or a chosen variable was not, and warn of precipitation that was not."""
    name, scored = forecasts[0].name, {variable.removeprefix("monthly_") for variable in tally.variables()}
    ours = {variable for each in forecasts for variable in each.variables + ["precip"] * ("precip" in each.fields)}
    theirs = {variable for verifier in verifiers for variable in verifier.variables}
    lacking = [variable for variable in choices.variables if variable not in scored]
    rain_lost = choices.wants("precip") and "precip" in (ours & theirs) - scored
    if scored and not lacking and not rain_lost:
        return
    for variable in set(lacking) - (ours & theirs):
        raise InputError(
            f"--variable: {variable} is not in both {name} and what verifies it. "
            f"{suggestion(variable, sorted(ours & theirs))}"
        )
    if not ours & theirs:
        raise InputError(
            f"{name} has {', '.join(sorted(ours)) or 'no variable'}, and what verifies it has "
            f"{', '.join(sorted(theirs)) or 'no usable value'}. Give files that share a variable."
        )
    sides = {name: forecasts, "what verifies it": verifiers} | ({"the reference": references} if references else {})
    held = "; ".join(f"{side} has {_holdings(parts, rain_lost)}" for side, parts in sides.items())
    if rain_lost:
        cause = f"precipitation cannot be paired: {held}. Periods must add up to each other, over the same area. "
        cause += "--period states one that a file does not."
    else:
        cause = f"nothing of {', '.join(lacking or sorted(ours & theirs))} can be paired: {held}. "
        cause += "Times, levels and areas must overlap, within verification.box."
    if lacking or not scored:
        raise InputError(cause)
    _warn(cause)


def _holdings(parts: Sequence[Series | Analyses | Points], of_rain: bool) -> str:
    if of_rain:
        rains = [rain for part in parts for rain in ([part.rain] if isinstance(part, Series) else part.rains)]
        return describe(span for rain in rains for span in rain.spans)
    ends = sorted(time for part in parts if len(part.times) for time in (part.times.min(), part.times.max()))
    return " to ".join(dict.fromkeys(f"{time:%Y-%m-%d %H:%M}" for time in ends[:1] + ends[-1:]))


def _spectra(sides: dict[str, list[Series]], request: Request) -> pd.DataFrame:
    """Averaged over the times that every side with winds has. An ensemble is stood for by its first member."""
    sides = {side: [each for each in parts if {"u", "v"} <= set(each.variables)] for side, parts in sides.items()}
    if not sides.get(FORECAST):
        return pd.DataFrame()
    times = set.intersection(*({time for each in parts for time in each.times} for parts in sides.values() if parts))
    levels, found = request.choices.levels_pa, []
    for side, each in [(name, series) for name, parts in sides.items() for series in parts]:
        for time in sorted(times.intersection(each.times)):
            winds = {name: (("layer", *each.grid.dims), each.on_levels(time, name, levels)) for name in ("u", "v")}
            place = {name: each.fields.variables[name] for name in ("latitude", "longitude")}
            if (table := spectrum(xr.Dataset(winds, place), request.settings.box)) is None:
                _warn(f"{each.name} gets no spectrum. Set verification.box to an area with no missing wind.")
            else:
                found.append(table.assign(source=side))
    if not found:
        return pd.DataFrame()
    return pd.concat(found).groupby(["source", "wavenumber", "wavelength_km"], sort=False, as_index=False).mean()


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)
