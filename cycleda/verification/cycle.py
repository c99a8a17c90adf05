"""The scores that every cycle gets, and the innovation statistics by which its health is judged."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.observations.qc.flags import BACKGROUND, BUDDY, COMPARED
from cycleda.observations.rows import Labels
from cycleda.observations.table import MISSING, OK, PROVIDER
from cycleda.verification.references import build_references
from cycleda.verification.scores import ALL_COLUMNS, COLUMNS, error_scores, join_rows
from cycleda.verification.settings import VerificationSettings

# Rejected as faulty, not by choice.
_REJECTED_FLAGS = (BACKGROUND, BUDDY, PROVIDER, MISSING, "range", "position", "null_position")
_MAX_SQUARED_DEPARTURE = 25.0  # so that a few gross errors do not look like a diverging filter


def score_cycle(
    estimates: Mapping[str, xr.Dataset],
    lead_hours: Mapping[str, float],
    feedback: pd.DataFrame,
    truth: xr.Dataset | None,
    settings: VerificationSettings | None = None,
) -> pd.DataFrame:
    """Score each source of one cycle on the same verifying values.

    Args:
        estimates: Source, such as "background" -> its mean fields, with NAME_spread if it is an ensemble.
        lead_hours: Source -> its forecast lead.
        feedback: The observations with their flags. Where it has a source's column, that serves as its H(x).
        truth: The nature run's state, in a twin experiment.
        settings: The box and regions. Without them there are only the rows and columns of `cycleda scores --csv`.

    Returns:
        A row of RMSE, bias and spread in SI units for each reference, source and group of values.
    """
    parts = []
    for reference in build_references(feedback, truth, settings or VerificationSettings()):
        for source, fields in estimates.items():
            if reference.table is not None and source in reference.table:
                mean, spread = (reference.table[name].to_numpy() for name in (source, f"{source}_spread"))
            else:
                mean, spread = reference.equivalents(fields), reference.spreads(fields)
            parts.append(error_scores(source, lead_hours[source], reference, mean, spread))
    table = join_rows(parts, ALL_COLUMNS)
    return table if settings else select_overall(table)


def select_overall(scores: pd.DataFrame) -> pd.DataFrame:
    """Select the rows for all platforms and the whole box, without the columns that tell the others apart."""
    selected = (scores["platform"] == "") & (scores["region"] == "")
    return scores.loc[selected, [name for name in ("cycle", *COLUMNS) if name in scores]].reset_index(drop=True)


def count_flags(feedback: pd.DataFrame) -> tuple[dict[str, int], dict[str, Any]]:
    """Count a cycle's QC flags, and compute the innovation statistics that `health` reads.

    With d = O - B, and the standard deviations o of an observation and b of the background, the statistics are

      departure = mean(d^2 / o^2),    spread = mean(b^2 / o^2),    misfit = mean(d^2 / (o^2 + b^2)).

    Each d^2 is capped at 25 (o^2 + b^2), so that a few gross errors do not look like divergence.

    Args:
        feedback: The observations, with flag, platform, error, o_minus_b and background_spread.

    Returns:
        Flag -> its number of values, the commonest first; and the statistics. These also hold `values`, the number of
        values in the means, and `platforms`, each platform's numbers of good and rejected values.
    """
    flag, platform = Labels.of(feedback["flag"]), Labels.of(feedback["platform"])
    flag_counts = sorted(zip(flag.names, np.bincount(flag.codes).tolist(), strict=True), key=lambda item: -item[1])
    good, bad = (
        np.bincount(platform.codes[flag.among(flags)], minlength=len(platform.names)).tolist()
        for flags in ((ASSIMILATED, OK), _REJECTED_FLAGS)
    )
    stats: dict[str, Any] = {"platforms": {name: [good[n], bad[n]] for n, name in enumerate(platform.names)}}
    departure, spread, error = (feedback[name].to_numpy() for name in ("o_minus_b", "background_spread", "error"))
    if (rows := flag.among(COMPARED) & np.isfinite(departure) & (error > 0)).any():
        square, variance = (departure[rows] / error[rows]) ** 2, (spread[rows] / error[rows]) ** 2
        expected = 1 + np.nan_to_num(variance)
        square = np.minimum(square, _MAX_SQUARED_DEPARTURE * expected)
        ratios = {"departure": square, "spread": variance, "misfit": square / (1 + variance)}
        stats["values"] = int(rows.sum())
        stats |= {name: float(f"{mean:.4g}") for name, ratio in ratios.items() if np.isfinite(mean := ratio.mean())}
    return dict(flag_counts), stats
