"""The table that a benchmark ends with."""

import sys
from typing import NamedTuple, NoReturn

from cycleda.cli.tables import print_table


class Target(NamedTuple):
    what: str
    measured: float
    at_most: float


def conclude(targets: list[Target]) -> NoReturn:
    rows = [(*target, "met" if target.measured <= target.at_most else "MISSED") for target in targets]
    print_table(("", "measured", "at most", ""), rows)
    sys.exit(any(row[-1] == "MISSED" for row in rows))
