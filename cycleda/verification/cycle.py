"""All the scores of one cycle."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.observations.feedback import ASSIMILATED
from cycleda.observations.operators import observe
from cycleda.observations.screening import WITHHELD
from cycleda.verification.scores import Score, against_observations, against_truth, as_table


def score_cycle(
    estimates: Mapping[str, xr.Dataset],
    lead_hours: Mapping[str, float],
    feedback: pd.DataFrame,
    truth: xr.Dataset | None,
) -> pd.DataFrame:
    """Score each source on the same values. The feedback already holds the ensembles' equivalents."""
    scores: list[Score] = []
    if truth is not None:
        for source, estimate in estimates.items():
            scores += against_truth(source, lead_hours[source], estimate, truth)
    flags = feedback["flag"].to_numpy()
    for against in (WITHHELD, ASSIMILATED):
        if not (rows := flags == against).any():
            continue
        table = feedback[rows]
        for source, estimate in estimates.items():
            if source in table:
                mean, spread = table[source].to_numpy(), table[f"{source}_spread"].to_numpy()
            else:
                mean, spread = observe(estimate, table), np.full(len(table), np.nan)
            scores += against_observations(source, lead_hours[source], against, table, mean, spread)
    return as_table(scores)
