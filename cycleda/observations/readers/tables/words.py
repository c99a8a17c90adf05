"""Words that tables hold in place of numbers, in lower case."""

_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
NO_VALUE = (
    frozenset(["", "nan", "-nan", "na", "n/a", "n.a.", "<na>", "null", "none", "missing", "miss", "msg", "m", "mm"])
    | {
        "no data",
        "nodata",
        "n/d",
        "nd",
        "n.d.",
        "nr",
        "not available",
        "not reported",
        "?",
        ".",
        "\u2013",
        "\u2014",
        *_SPREADSHEET_ERRORS,
    }
    | {sign * count for sign in "-/*" for count in range(1, 8)}
)
TRACES = frozenset(["t", "tr", "tr.", "trace", "ip", "0.00t", "0.0t"]) | {
    f"<{gap}0{mark}{digits}" for gap in ("", " ") for mark in ".," for digits in ("1", "2", "05", "01", "005")
}
CALMS = frozenset(["calm", "clm", "c", "calma", "calme"])
GOOD = frozenset(["ok", "good", "pass", "passed", "valid", "validated", "verified", "accepted", "approved", "correct"])
BAD = frozenset(
    {"suspect", "suspicious", "doubtful", "dubious", "questionable"}
    | {"bad", "erroneous", "error", "wrong", "invalid", "fail", "failed", "reject", "rejected", "provider"}
)
TRUTH = dict.fromkeys(["true", "t", "yes", "y", "1"], True) | dict.fromkeys(["false", "f", "no", "n", "0"], False)

_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw".split()  # noqa: SIM905
_NAMES = {"n": "north", "e": "east", "s": "south", "w": "west"}
_NAN = float("nan")


def _spell_point(point: str) -> set[str]:
    names = [_NAMES[letter] for letter in point]
    return {point, *(joint.join(names) for joint in ("", " ", "-"))} | {
        names[0] + joint + "".join(names[1:]) for joint in " -" if names[1:]
    }


# Quantity -> word -> value. A wind that is calm or variable has no direction.
WORDS: dict[str, dict[str, float]] = {
    "wind_direction": {name: 22.5 * step for step, point in enumerate(_POINTS) for name in _spell_point(point)}
    | dict.fromkeys([*CALMS, "vrb", "var", "vrbl", "vbl", "variable", "v", "l&v", "light and variable"], _NAN),
    "wind_speed": dict.fromkeys(CALMS, 0.0),
    "precip": dict.fromkeys(TRACES, 0.0),
}
