"""Why a value is not used, for each flag, in the order of the checks."""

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
    "no_operator": "the model cannot give this variable",
    "outside": "it lies under the model's ground or above its top, or has no level",
    "terrain": "the station is too far above or below the model's ground",
    "background": "it is too far from the background",
    "buddy": "the stations around it contradict it",
}
