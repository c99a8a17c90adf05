"""The table that a benchmark ends with, which tells a regression from a missed ambition."""

import sys
from typing import NamedTuple, NoReturn

from cycleda.cli.tables import print_table


class Target(NamedTuple):
    """A measured figure, and what it is held against.

    Attributes:
        what: The figure's name and unit.
        measured: Its value in this run. NaN reaches neither floor nor goal.
        floor: The worst value that passes: the result on record, less its noise. Tighten it when the result improves.
            For a time, it is a ratio or a multiple of another time from the same run.
        goal: The value that we aim for, if any. Missing it does not fail the benchmark.
        higher_is_better: Whether floor and goal are lower bounds. They are upper bounds otherwise, as for an error.
    """

    what: str
    measured: float
    floor: float
    goal: float | None = None
    higher_is_better: bool = False

    def reaches(self, bound: float) -> bool:
        """Whether the measured value is at least as good as `bound`."""
        return bool(self.measured >= bound if self.higher_is_better else self.measured <= bound)


def conclude(targets: list[Target]) -> NoReturn:
    """Print the figures, and exit with status 1 if any is worse than its floor."""
    print_table(("", "measured", "floor", "", "goal", ""), map(_format_row, targets))
    sys.exit(int(not all(target.reaches(target.floor) for target in targets)))


def _format_row(target: Target) -> tuple[str, ...]:
    sign = ">=" if target.higher_is_better else "<="
    floor = f"{sign} {target.floor:.4g}", "held" if target.reaches(target.floor) else "REGRESSED"
    if target.goal is None:
        return target.what, f"{target.measured:.5g}", *floor, "", ""
    goal = f"{sign} {target.goal:.4g}", "met" if target.reaches(target.goal) else "MISSED"
    return target.what, f"{target.measured:.5g}", *floor, *goal
