"""All the scores of one cycle."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.observations.external import is_external
from cycleda.observations.feedback import ASSIMILATED
from cycleda.observations.operators import observe
from cycleda.observations.rows import Labels
from cycleda.observations.screening import WITHHELD
from cycleda.observations.table import LEVELLESS_VARIABLES, SURFACE_NAMES, SURFACE_PLATFORMS
from cycleda.verification.scores import Score, against_observations, against_truth, as_table


def score_cycle(
    estimates: Mapping[str, xr.Dataset],
    lead_hours: Mapping[str, float],
    feedback: pd.DataFrame,
    truth: xr.Dataset | None,
) -> pd.DataFrame:
    """Score each source on the same values. The feedback already holds the ensembles' equivalents.

    Values whose equivalents were computed elsewhere are left out, since only the background has any.
    """
    scores: list[Score] = []
    if truth is not None:
        for source, estimate in estimates.items():
            scores += against_truth(source, lead_hours[source], estimate, truth)
    flags, ours = feedback["flag"].to_numpy(), ~is_external(feedback)
    for against in (WITHHELD, ASSIMILATED):
        if not (rows := ours & (flags == against)).any():
            continue
        table = feedback[rows]
        named = _surface_apart(table)
        for source, estimate in estimates.items():
            if source in table:
                mean, spread = table[source].to_numpy(), table[f"{source}_spread"].to_numpy()
            else:
                mean, spread = observe(estimate, table), np.full(len(table), np.nan)
            scores += against_observations(source, lead_hours[source], against, named, mean, spread)
    return as_table(scores)


def _surface_apart(table: pd.DataFrame) -> pd.DataFrame:
    """2 m and 10 m values are scored under names of their own, and nothing at the surface belongs to a level."""
    variable, screen_level = Labels.of(table["variable"]), Labels.of(table["platform"]).among(SURFACE_PLATFORMS)
    if not (levelless := screen_level | variable.among(LEVELLESS_VARIABLES)).any():
        return table
    renamed = variable.map(lambda name: SURFACE_NAMES.get(name, name), object)
    return table.assign(
        variable=table["variable"].mask(screen_level, renamed), pressure=table["pressure"].mask(levelless)
    )
