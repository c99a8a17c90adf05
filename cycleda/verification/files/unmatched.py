"""Errors and warnings that say why forecasts could not be matched with what verifies them."""

from collections.abc import Collection, Sequence

import numpy as np

from cycleda.base.errors import InputError, did_you_mean, warn
from cycleda.gridded.accumulations import describe_periods
from cycleda.verification.files.accumulator import ScoreAccumulator
from cycleda.verification.files.matching import MatchedCase, MatchOptions
from cycleda.verification.files.points import Verifier
from cycleda.verification.files.series import FieldSeries


def find_lacking(compared: Sequence[FieldSeries], verifiers: Sequence[Verifier], choices: MatchOptions) -> set[str]:
    """Return the variables that would be scored but for members or a reference that lack them, and warn of each."""
    lacking = set()
    observed = {variable for verifier in verifiers for variable in verifier.variables}
    for name in sorted(filter(choices.wants, observed)):
        without = [each.name for each in compared if name not in each.all_variables and not each.find_sources(name)]
        if 0 < len(without) < len(compared):
            lacking.add(name)
            warn(f"{_list_names(without)}: it has no {name}, so that is not scored for any. Leave it out to score it.")
    return lacking


def warn_of_empty_fields(case: MatchedCase, compared: Sequence[FieldSeries]) -> None:
    """Warn of members, or a reference, whose field holds no value where the others' do."""
    if len(compared) > 1:
        empty = [each.name for each, own in zip(compared, case.estimates, strict=True) if np.isnan(own.values).all()]
        if 0 < len(empty) < len(compared):
            name = case.labels["variable"]
            warn(f"{_list_names(empty)}: some fields of {name} hold no value, so they are not scored for any forecast.")


def _list_names(names: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(names))
    return distinct[0] + (f" (and {', '.join(distinct[1:6])}{', ...' * (len(distinct) > 6)})" if distinct[1:] else "")


def check_unmatched(
    accumulator: ScoreAccumulator,
    forecasts: list[FieldSeries],
    references: list[FieldSeries],
    verifiers: list[Verifier],
    choices: MatchOptions,
    lacking: Collection[str],
) -> None:
    """Check that what was asked for was scored, and warn if only precipitation could not be matched.

    Args:
        accumulator: The sums of all matched cases.
        forecasts: The first member of each forecast.
        references: The reference forecasts, if any.
        verifiers: The analyses and observations.
        choices: What the user asked for.
        lacking: The variables that some member or the reference lacks.

    Raises:
        InputError: Nothing was scored, or a chosen variable was not. The message says what each side holds.
    """
    name, scored = forecasts[0].name, {variable.removeprefix("monthly_") for variable in accumulator.variables()}
    predicted = {variable for each in forecasts for variable in each.all_variables}
    observed = {variable for verifier in verifiers for variable in verifier.variables}
    predicted |= {variable for variable in observed if any(each.find_sources(variable) for each in forecasts)}
    predicted -= set(lacking)
    unscored = [variable for variable in choices.variables if variable not in scored]
    rain_lost = choices.wants("precip") and "precip" in (predicted & observed) - scored
    if scored and not unscored and not rain_lost:
        return
    for variable in set(unscored) - (predicted & observed):
        advice = did_you_mean(variable, sorted(predicted & observed))
        raise InputError(f"--variable: {variable} is not in both {name} and what verifies it. {advice}")
    if not predicted & observed:
        raise InputError(
            f"{name} has {', '.join(sorted(predicted)) or 'no variable'}, and what verifies it has "
            f"{', '.join(sorted(observed)) or 'no usable value'}. Give files that share a variable."
        )
    sides: dict[str, Sequence[FieldSeries | Verifier]] = {name: forecasts, "what verifies it": verifiers}
    sides |= {"the reference": references} if references else {}
    held = "; ".join(f"{side} has {_describe_coverage(parts, rain_lost)}" for side, parts in sides.items())
    if rain_lost:
        cause = f"precipitation cannot be paired: {held}. Periods must add up to each other, over the same area. "
        cause += "--period or --stored-period states one that a file does not."
    else:
        cause = f"nothing of {', '.join(unscored or sorted(predicted & observed))} can be paired: {held}. "
        cause += "Times, levels and areas must overlap, within verification.box."
    if unscored or not scored:
        raise InputError(cause)
    warn(cause)


def _describe_coverage(parts: Sequence[FieldSeries | Verifier], of_rain: bool) -> str:
    if of_rain:
        rains = [rain for part in parts for rain in ([part.rain] if isinstance(part, FieldSeries) else part.rains)]
        return describe_periods(span for rain in rains for span in rain.spans)
    ends = sorted(time for part in parts if len(part.times) for time in (part.times.min(), part.times.max()))
    return " to ".join(dict.fromkeys(f"{time:%Y-%m-%d %H:%M}" for time in ends[:1] + ends[-1:]))
