"""Saying why forecasts and what verifies them could not be paired."""

from collections.abc import Sequence

from cycleda.base.errors import InputError, did_you_mean, warn
from cycleda.verification.files.accumulations import describe
from cycleda.verification.files.matching import Analyses, Choices, Points
from cycleda.verification.files.series import Series
from cycleda.verification.files.tally import Tally


def explain_gaps(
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
            f"{did_you_mean(variable, sorted(ours & theirs))}"
        )
    if not ours & theirs:
        raise InputError(
            f"{name} has {', '.join(sorted(ours)) or 'no variable'}, and what verifies it has "
            f"{', '.join(sorted(theirs)) or 'no usable value'}. Give files that share a variable."
        )
    sides: dict[str, Sequence[Series | Analyses | Points]] = {name: forecasts, "what verifies it": verifiers}
    sides |= {"the reference": references} if references else {}
    held = "; ".join(f"{side} has {_holdings(parts, rain_lost)}" for side, parts in sides.items())
    if rain_lost:
        cause = f"precipitation cannot be paired: {held}. Periods must add up to each other, over the same area. "
        cause += "--period states one that a file does not."
    else:
        cause = f"nothing of {', '.join(lacking or sorted(ours & theirs))} can be paired: {held}. "
        cause += "Times, levels and areas must overlap, within verification.box."
    if lacking or not scored:
        raise InputError(cause)
    warn(cause)


def _holdings(parts: Sequence[Series | Analyses | Points], of_rain: bool) -> str:
    if of_rain:
        rains = [rain for part in parts for rain in ([part.rain] if isinstance(part, Series) else part.rains)]
        return describe(span for rain in rains for span in rain.spans)
    ends = sorted(time for part in parts if len(part.times) for time in (part.times.min(), part.times.max()))
    return " to ".join(dict.fromkeys(f"{time:%Y-%m-%d %H:%M}" for time in ends[:1] + ends[-1:]))
