"""From the names of files to tables of scores, or to the reason why they cannot be compared."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta

import pandas as pd
import xarray as xr

from cycleda.base.errors import warn
from cycleda.base.periods import StoredPeriod
from cycleda.gridded.accumulations import PeriodRule
from cycleda.observations.settings import SourceSettings
from cycleda.verification.files import opening
from cycleda.verification.files.accumulator import FORECAST, MAX_KEPT_VALUES, REFERENCE, ScoreAccumulator
from cycleda.verification.files.matching import GridVerifier, MatchOptions
from cycleda.verification.files.series import STORED_PERIOD, FieldSeries
from cycleda.verification.files.unmatched import check_unmatched, find_lacking, warn_of_empty_fields
from cycleda.verification.files.usage import account_for_fields
from cycleda.verification.settings import VerificationSettings
from cycleda.verification.spectra import average_spectra, kinetic_energy_spectrum


@dataclass(frozen=True)
class VerificationRequest:
    """The arguments of `cycleda verify`.

    Attributes:
        forecasts: Names or patterns of the forecast files.
        against: Those of the analyses or observations that verify them.
        sources: Further sources of observations.
        reference: Those of a reference forecast, which is scored on the same values.
        as_members: Whether each forecast file is one member of an ensemble.
        by_time: Whether each valid time gets scores of its own.
        choices: The variables, levels and periods to match.
        settings: The box, regions, thresholds and neighbourhoods.
        stored_period: That of each amount of precipitation, in gridded files that state none.
    """

    forecasts: Sequence[str]
    against: Sequence[str]
    sources: Sequence[SourceSettings] = ()
    reference: Sequence[str] = ()
    as_members: bool = False
    by_time: bool = False
    choices: MatchOptions = field(default_factory=MatchOptions)
    settings: VerificationSettings = field(default_factory=VerificationSettings)
    stored_period: StoredPeriod | None = None

    @property
    def period_rule(self) -> PeriodRule:
        """The rule for amounts of precipitation whose file states no period."""
        wanted = self.choices.period if isinstance(self.choices.period, timedelta) else None
        return PeriodRule(STORED_PERIOD, self.stored_period, wanted)


def verify_files(request: VerificationRequest, details: bool = False) -> dict[str, pd.DataFrame]:
    """Verify gridded forecasts against analyses or observations.

    Args:
        request: The files, and what to score.
        details: Whether to compute precipitation scores at each place, and kinetic-energy spectra.

    Returns:
        Those of the tables `scores`, `ranks`, `places` and `spectra` that have rows, in SI units.

    Raises:
        InputError: A file cannot be used, or nothing can be matched.
    """
    paths, rule = opening.expand_patterns(request.forecasts), request.period_rule
    forecasts = [opening.open_ensemble(paths, rule)] if request.as_members else opening.open_forecasts(paths, rule)
    references = opening.open_references(request.reference, rule)
    times = {time for members in forecasts for time in members[0][1].times}
    verifiers = opening.open_verifiers(request.against, request.sources, rule, times)
    accumulator, lacking = ScoreAccumulator(request.settings, request.by_time), set[str]()
    for members in forecasts:
        names, series = zip(*members, strict=True)
        compared = [*series, _match_reference(series[0], references)] if references else list(series)
        lacking |= find_lacking(compared, verifiers, request.choices)
        for verifier in verifiers:
            if isinstance(verifier, GridVerifier) and not all(each.shares_grid(verifier.series) for each in compared):
                warn(f"the grids differ, so all is interpolated to that of {verifier.target(compared).name}.")
            for case in verifier.cases(compared, request.choices):
                warn_of_empty_fields(case, compared)
                accumulator.add(case, names)
    first_members = [members[0][1] for members in forecasts]
    grids = [verifier.series for verifier in verifiers if isinstance(verifier, GridVerifier)]
    for verifier in verifiers:
        verifier.account()
    check_unmatched(accumulator, first_members, references, verifiers, request.choices, lacking)
    gridded = {"the forecasts": [each for members in forecasts for _, each in members], "the references": references}
    for role, files in (gridded | {"the analyses": grids}).items():
        account_for_fields(role, files, request.choices.variables)
    if request.stored_period and not any(
        each.lacks_rain_periods for files in (*gridded.values(), grids) for each in files
    ):
        warn(f"{STORED_PERIOD} is not used, since no gridded file has amounts without a period.")
    if accumulator.rain_values > MAX_KEPT_VALUES:
        warn(f"Kendall's tau and the scores of each place are left out beyond {MAX_KEPT_VALUES:,} values.")
    tables = {"scores": accumulator.scores(), "ranks": accumulator.ranks()}
    if details:
        sides = (
            {FORECAST: first_members, REFERENCE: references, "observed": grids}
            if "u" in accumulator.variables()
            else {}
        )
        tables |= {"places": accumulator.places(), "spectra": _compute_spectra(sides, request)}
    return {name: table for name, table in tables.items() if len(table)}


def _match_reference(forecast: FieldSeries, references: Sequence[FieldSeries]) -> FieldSeries:
    """The reference that starts with the forecast, or else the one that has most of its times."""
    start = forecast.start(forecast.times[-1])
    return max(
        references, key=lambda each: (each.start(each.times[-1]) == start, each.times.isin(forecast.times).sum())
    )


def _compute_spectra(sides: dict[str, list[FieldSeries]], request: VerificationRequest) -> pd.DataFrame:
    """Averaged over the times that every side with winds has. An ensemble is stood for by its first member."""
    sides = {side: [each for each in parts if {"u", "v"} <= set(each.variables)] for side, parts in sides.items()}
    if not sides.get(FORECAST):
        return pd.DataFrame()
    times = set.intersection(*({time for each in parts for time in each.times} for parts in sides.values() if parts))
    levels, spectra = request.choices.levels_pa, []
    for side, each in [(name, series) for name, parts in sides.items() for series in parts]:
        for time in sorted(times.intersection(each.times)):
            winds = {name: (("layer", *each.grid.dims), each.on_levels(time, name, levels)) for name in ("u", "v")}
            place = {name: each.fields.variables[name] for name in ("latitude", "longitude")}
            if (table := kinetic_energy_spectrum(xr.Dataset(winds, place), request.settings.box)) is None:
                warn(f"{each.name} gets no spectrum. Set verification.box to an area with no missing wind.")
            else:
                spectra.append(table.assign(source=side))
    return average_spectra(spectra) if spectra else pd.DataFrame()
