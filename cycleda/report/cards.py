"""The two verdicts at the top of a run's report."""

from typing import Any

import numpy as np
import pandas as pd

Card = tuple[str, str, list[str]]  # its tone, its title and its lines

REFERENCES = {
    "truth": "the truth",
    "withheld": "withheld observations",
    "assimilated": "assimilated observations",
    "gauges": "gauges",
}

_ALL_WELL = (
    "No sign of divergence, a wrong spread, bias, noise, lost skill, a jump in rejections or a missing platform."
)


def health_card(status: dict[str, Any]) -> Card:
    """Make the card that says whether a run is healthy, from its status as `cycleda status` has it."""
    counts, warnings = status["counts"], status["warnings"]
    states = ", ".join(f"{count:,} {state}" for state, count in counts.items())
    lines = [f"{len(status['cycles']):,} cycles: {states or 'none due'}."]
    ongoing = [warning["message"] for warning in warnings if warning["ongoing"]]
    if ended := len(warnings) - len(ongoing):
        lines.append(f"Warnings that have ended: {ended:,}. The timeline lists them.")
    if lost := sum(bool(cycle["failed_members"]) for cycle in status["cycles"]):
        lines.append(f"Cycles in which members failed: {lost:,}.")
    if ongoing or status["late"] or counts.keys() & {"failed", "damaged", "stale", "interrupted"}:
        return "bad", "The run needs attention", [*ongoing[:5], *lines]
    if not counts.get("done"):
        return "", "No cycle is done yet", lines
    return "good", "The run is healthy", lines if warnings else [*lines, _ALL_WELL]


def skill_card(table: pd.DataFrame) -> Card:
    """Make the card that sets a run's RMSE against the free run's, from its table of headline scores.

    It judges by the background, which has not yet seen the observations that it is scored on.
    """
    if table.empty:
        return "", "There are no scores", ["No finished cycle has a truth or observations to verify against."]
    against = next(name for name in REFERENCES if name in set(table["against"]))
    ratios = table[table["against"] == against].set_index("variable")["background/free"]
    share = 100 * float(np.exp(np.log(ratios).mean()))
    each = ", ".join(f"{name} {100 * ratio:.0f}%" for name, ratio in ratios.head(8).items())
    mean = f", as the geometric mean of: {each}" if len(ratios) > 1 else ""
    tone = "good" if share < 95 else "bad" if share > 100 else ""
    title = f"The background has {share:.0f} % of the free run's error"
    return tone, title, [f"RMSE against {REFERENCES[against]}{mean}."]
