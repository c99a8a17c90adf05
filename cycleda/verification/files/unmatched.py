"""Errors and warnings that say why forecasts could not be matched with what verifies them."""

from collections.abc import Sequence

from cycleda.base.errors import InputError, did_you_mean, warn
from cycleda.verification.files.accumulations import describe_periods
from cycleda.verification.files.accumulator import ScoreAccumulator
from cycleda.verification.files.matching import MatchOptions, Verifier
from cycleda.verification.files.series import FieldSeries


def check_unmatched(
    accumulator: ScoreAccumulator,
    forecasts: list[FieldSeries],
    references: list[FieldSeries],
    verifiers: list[Verifier],
    choices: MatchOptions,
) -> None:
    """Check that what was asked for was scored, and warn if only precipitation could not be matched.

    Args:
        accumulator: The sums of all matched cases.
        forecasts: The first member of each forecast.
        references: The reference forecasts, if any.
        verifiers: The analyses and observations.
        choices: What the user asked for.

    Raises:
        InputError: Nothing was scored, or a chosen variable was not. The message says what each side holds.
    """
    name, scored = forecasts[0].name, {variable.removeprefix("monthly_") for variable in accumulator.variables()}
    predicted = {variable for each in forecasts for variable in each.all_variables}
    observed = {variable for verifier in verifiers for variable in verifier.variables}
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
        cause += "--period states one that a file does not."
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
