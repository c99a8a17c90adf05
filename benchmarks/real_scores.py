"""Scoring runs on real observations: one fixed set of withheld values, the spread, and the noise."""

from pathlib import Path

import numpy as np
import pandas as pd

from cycleda.observations.operators.hofx import observe
from cycleda.observations.qc.gross_check import GROSS, mark_gross_errors
from cycleda.observations.table import SURFACE_NAMES, SURFACE_PLATFORMS
from cycleda.stages.cycled_forecast import PS_TENDENCY
from cycleda.store import provenance
from cycleda.store.layout import CycleFolder
from cycleda.verification.summary import customary_unit


def later_cycles(run: Path) -> list[CycleFolder]:
    """The later half of a run's cycles."""
    folders = sorted((run / "cycles").iterdir())
    return [CycleFolder(path) for path in folders[len(folders) // 2 :]]


def withheld_errors(run: Path, reference: Path, source: str = "background") -> pd.DataFrame:
    """Return a run's errors at the withheld values of `reference` that pass the gross check, in customary units.

    Today's operators are applied to the stored mean, whichever version made it, so that only the fields differ.

    Args:
        run: The run to score.
        reference: The run whose feedback gives the values.
        source: background, analysis or free.
    """
    parts = []
    for own, other in zip(later_cycles(run), later_cycles(reference), strict=True):
        table = mark_gross_errors(provenance.read_table(other.feedback))
        if GROSS in table:
            table = table[table[GROSS] == 0]
            state = provenance.read(own.free if source == "free" else own.mean(source))
            parts.append(_name_surface(table.assign(difference=table["value"] - observe(state, table))))
    errors = pd.concat(parts, ignore_index=True)
    return errors.assign(difference=errors["difference"] * errors["variable"].map(lambda one: customary_unit(one)[0]))


def rmse_by_variable(errors: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Plain RMSE as [variable, name], on the values that every one of these `withheld_errors` has, with their count."""
    table = pd.DataFrame({name: one["difference"] for name, one in errors.items()})
    groups = (table.dropna() ** 2).groupby(next(iter(errors.values()))["variable"])
    return np.sqrt(groups.mean()).assign(count=groups.size())


def consistency(run: Path) -> pd.DataFrame:
    """For each assimilated variable: sqrt(spread^2 + error^2) over O - B, and Desroziers' error over the stated one."""
    table = _name_surface(pd.concat(provenance.read_table(one.feedback) for one in later_cycles(run)))
    table = table[table["flag"] == "assimilated"]
    sums = pd.DataFrame(
        {
            "spread": table["background_spread"] ** 2,
            "error": table["error"] ** 2,
            "departure": table["o_minus_b"] ** 2,
            "desroziers": table["o_minus_a"] * table["o_minus_b"],
        }
    ).groupby(table["variable"].to_numpy()).sum()  # fmt: skip
    ratios = {"dispersion": (sums["spread"] + sums["error"]) / sums["departure"]}
    return np.sqrt(pd.DataFrame(ratios | {"desroziers": sums["desroziers"] / sums["error"]}))


def noise(run: Path) -> tuple[float, float]:
    """The members' and the free run's surface-pressure tendency in the hour after an analysis, in Pa/h."""

    def mean(paths: list[Path]) -> float:
        return float(np.mean([provenance.read(path).attrs[PS_TENDENCY] for path in paths]))

    cycles = later_cycles(run)
    members = [path for one in cycles for path in one.path.glob("background/member_???.nc")]
    return mean(members), mean([one.free for one in cycles])


def _name_surface(table: pd.DataFrame) -> pd.DataFrame:
    renamed = table["variable"].replace(SURFACE_NAMES)
    return table.assign(variable=table["variable"].mask(table["platform"].isin(SURFACE_PLATFORMS), renamed))
