"""A benchmark fails on a figure that is worse than its floor, and never on a missed goal."""

import math

import pytest

from benchmarks.targets import Target, conclude


def conclusion(capsys, *targets):
    """The exit status, and the words of each row."""
    with pytest.raises(SystemExit) as ended:
        conclude(list(targets))
    return ended.value.code, [line.split() for line in capsys.readouterr().out.splitlines()[1:]]


@pytest.mark.parametrize(("sign", "higher_is_better"), [(1, False), (-1, True)])
@pytest.mark.parametrize(
    ("measured", "goal", "status", "verdicts"),
    [
        (1, 1, 0, ["held", "met"]),
        (2, 1, 0, ["held", "MISSED"]),
        (2.001, 1, 1, ["REGRESSED", "MISSED"]),
        (3, 4, 1, ["REGRESSED", "met"]),
        (2, None, 0, ["held"]),
        (3, None, 1, ["REGRESSED"]),
        (math.nan, 1, 1, ["REGRESSED", "MISSED"]),
    ],
)
def test_only_the_floor_decides_the_status(capsys, sign, higher_is_better, measured, goal, status, verdicts):
    code, (row,) = conclusion(capsys, Target("x", sign * measured, sign * 2, goal and sign * goal, higher_is_better))
    assert (code, row[4::3]) == (status, verdicts)


def test_every_figure_is_printed_and_one_regression_fails_them_all(capsys):
    targets = Target("error", 1.0002, floor=1, goal=0), Target("gain", 5.1, floor=4, goal=6, higher_is_better=True)
    assert conclusion(capsys, *targets) == (
        1,
        [
            ["error", "1.0002", "<=", "1", "REGRESSED", "<=", "0", "MISSED"],
            ["gain", "5.1", ">=", "4", "held", ">=", "6", "MISSED"],
        ],
    )
