"""From the names of files to tables of scores, or to the reason why they cannot be compared."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta

import pandas as pd
import xarray as xr

from cycleda.base.errors import warn
from cycleda.observations.settings import SourceSettings
from cycleda.verification.files.gaps import explain_gaps
from cycleda.verification.files.matching import Analyses, Choices
from cycleda.verification.files.opening import as_ensemble, by_start, expanded, only_member, open_verifiers
from cycleda.verification.files.series import Series
from cycleda.verification.files.tally import FORECAST, MAX_KEPT_VALUES, REFERENCE, Tally
from cycleda.verification.settings import VerificationSettings
from cycleda.verification.spectra import spectrum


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
    paths, period = expanded(request.forecasts), request.assumed_period
    forecasts = [as_ensemble(paths, period)] if request.as_members else by_start(paths, period)
    references = [only_member(members, "--reference") for members in by_start(expanded(request.reference), period)]
    times = {time for members in forecasts for time in members[0][1].times}
    verifiers = open_verifiers(request.against, request.sources, period, times)
    tally = Tally(request.settings, request.by_time)
    for members in forecasts:
        names, series = zip(*members, strict=True)
        reference = [_counterpart(series[0], references)] if references else []
        for verifier in verifiers:
            if isinstance(verifier, Analyses) and not all(
                each.shares_grid(verifier.series) for each in [*series, *reference]
            ):
                target = verifier.target([*series, *reference])
                warn(f"the grids differ, so all is interpolated to that of {target.name}.")
            for case in verifier.cases([*series, *reference], request.choices):
                tally.add(case, names)
    firsts = [members[0][1] for members in forecasts]
    explain_gaps(tally, firsts, references, verifiers, request.choices)
    if tally.rain_values > MAX_KEPT_VALUES:
        warn(f"Kendall's tau and the scores of each place are left out beyond {MAX_KEPT_VALUES:,} values.")
    tables = {"scores": tally.scores(), "ranks": tally.ranks()}
    if details:
        grids = [verifier.series for verifier in verifiers if isinstance(verifier, Analyses)]
        spectra = _spectra(
            {FORECAST: firsts, REFERENCE: references, "observed": grids} if "u" in tally.variables() else {}, request
        )
        tables |= {"places": tally.places(), "spectra": spectra}
    return {name: table for name, table in tables.items() if len(table)}


def _counterpart(forecast: Series, references: Sequence[Series]) -> Series:
    """The reference that starts with the forecast, or else the one that has most of its times."""
    start = forecast.start(forecast.times[-1])
    return max(
        references, key=lambda each: (each.start(each.times[-1]) == start, each.times.isin(forecast.times).sum())
    )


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
                warn(f"{each.name} gets no spectrum. Set verification.box to an area with no missing wind.")
            else:
                found.append(table.assign(source=side))
    if not found:
        return pd.DataFrame()
    return pd.concat(found).groupby(["source", "wavenumber", "wavelength_km"], sort=False, as_index=False).mean()
