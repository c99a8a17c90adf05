"""Why a value is not used, for each flag, in the order of the checks."""

from cycleda.observations.operators import load_operators
from cycleda.observations.table import OK

ASSIMILATED, BACKGROUND, BUDDY = "assimilated", "background", "buddy"
COMPARED = (ASSIMILATED, OK, BACKGROUND, BUDDY)
"""The final flags of the values that were held against the background in order to be assimilated."""

REASONS = {
    "provider": "its provider marked it as bad or not to be used",
    "missing": "it is not a finite number",
    "position": "its position is absent or impossible",
    "null_position": "it lies at exactly 0N 0E, which stands for an unknown position",
    "range": "it, or its level, cannot occur in nature",
    "window": "it lies outside the cycle's time window",
    "domain": "it lies outside observations.domain",
    "blocked": "it matches observations.block",
    "excluded": "its variable or level was not asked for",
    "duplicate": "it repeats another value",
    "redundant": "it is a sea-level pressure, and its report has the station pressure too",
    "no_error": "no error is known for its platform and variable",
    "thinned": "a better value shares its box",
    "averaged": "it went into a superob",
    "no_operator": "the model cannot give this variable, or the row lacks a column that its operator needs",
    "outside": "it lies under the model's ground or above its top, or has no level",
    "terrain": "the station is too far above or below the model's ground",
    BACKGROUND: "it is too far from the background",
    BUDDY: "the stations around it contradict it",
}


def flag_reasons() -> dict[str, str]:
    """Return `REASONS` with the flags of the operators' own checks, which come before the background check."""
    own = {flag: reason for operator in load_operators().values() for flag, reason in operator.flags.items()}
    last = {flag: REASONS[flag] for flag in (BACKGROUND, BUDDY)}
    return {flag: reason for flag, reason in (REASONS | own | REASONS).items() if flag not in last} | last
