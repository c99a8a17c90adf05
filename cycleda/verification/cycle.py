"""The scores that every cycle gets, and the few numbers by which its health is judged."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.observations.qc.flags import BACKGROUND, BUDDY
from cycleda.observations.rows import Labels
from cycleda.observations.table import MISSING, OK, PROVIDER
from cycleda.verification.references import references
from cycleda.verification.scores import ALL_COLUMNS, COLUMNS, as_table, errors
from cycleda.verification.settings import VerificationSettings

_COMPARED = (ASSIMILATED, OK, BACKGROUND, BUDDY)
_REJECTED = (BACKGROUND, BUDDY, PROVIDER, MISSING, "range", "position", "null_position")  # as faulty, not by choice
_LARGEST_SQUARE = 25.0  # so that a few gross errors do not look like a diverging filter


def score_cycle(
    estimates: Mapping[str, xr.Dataset],
    lead_hours: Mapping[str, float],
    feedback: pd.DataFrame,
    truth: xr.Dataset | None,
    settings: VerificationSettings | None = None,
) -> pd.DataFrame:
    """Score each source on the same values. The feedback already holds the ensembles' equivalents.

    Without settings there are only the rows and columns of `cycleda scores --csv`.
    """
    parts = []
    for reference in references(feedback, truth, settings or VerificationSettings()):
        for source, fields in estimates.items():
            if reference.table is not None and source in reference.table:
                mean, spread = (reference.table[name].to_numpy() for name in (source, f"{source}_spread"))
            else:
                mean, spread = reference.equivalents(fields), reference.spreads(fields)
            parts.append(errors(source, lead_hours[source], reference, mean, spread))
    table = as_table(parts, ALL_COLUMNS)
    return table if settings else overall(table)


def overall(scores: pd.DataFrame) -> pd.DataFrame:
    """The rows for all platforms and the whole box together, without the columns that tell the others apart."""
    whole = (scores["platform"] == "") & (scores["region"] == "")
    return scores.loc[whole, [name for name in ("cycle", *COLUMNS) if name in scores]].reset_index(drop=True)


def count_flags(feedback: pd.DataFrame) -> tuple[dict[str, int], dict[str, Any]]:
    """How many values met each fate, and the vital signs that `health` reads.

    With d = O - B, and the standard deviations o of an observation and b of the background, these are the means of
    d^2 / o^2 (departure), b^2 / o^2 (spread) and d^2 / (o^2 + b^2) (misfit). Each platform has its
    numbers of good and rejected values.
    """
    flag, platform = Labels.of(feedback["flag"]), Labels.of(feedback["platform"])
    fates = sorted(zip(flag.names, np.bincount(flag.codes).tolist(), strict=True), key=lambda fate: -fate[1])
    good, bad = (
        np.bincount(platform.codes[flag.among(flags)], minlength=len(platform.names)).tolist()
        for flags in ((ASSIMILATED, OK), _REJECTED)
    )
    innovation_stats: dict[str, Any] = {"platforms": {name: [good[n], bad[n]] for n, name in enumerate(platform.names)}}
    departure, spread, error = (feedback[name].to_numpy() for name in ("o_minus_b", "background_spread", "error"))
    if (rows := flag.among(_COMPARED) & np.isfinite(departure) & (error > 0)).any():
        square, variance = (departure[rows] / error[rows]) ** 2, (spread[rows] / error[rows]) ** 2
        expected = 1 + np.nan_to_num(variance)
        square = np.minimum(square, _LARGEST_SQUARE * expected)
        signs = {"departure": square, "spread": variance, "misfit": square / (1 + variance)}
        innovation_stats["values"] = int(rows.sum())
        innovation_stats |= {
            name: float(f"{mean:.4g}") for name, sign in signs.items() if np.isfinite(mean := sign.mean())
        }
    return dict(fates), innovation_stats
