"""A run's results as tables."""

from pathlib import Path

import numpy as np
import pandas as pd

from cycleda.base.times import parse_time
from cycleda.store import sealed
from cycleda.store.layout import cycle_folder
from cycleda.store.status import run_status
from cycleda.verification.scores import COLUMNS


def read_scores(run: Path) -> pd.DataFrame:
    """The scores of the cycles that are done. Stale ones are left out: they no longer follow from those before."""
    done = [cycle["cycle"] for cycle in run_status(run)["cycles"] if cycle["state"] in ("done", "damaged")]
    parts = [sealed.read(cycle_folder(run, parse_time(time)).scores).variables for time in done]
    scores = {name: np.concatenate([part[name].values for part in parts] or [np.empty(0)]) for name in COLUMNS}
    cycle = pd.to_datetime(done, utc=True).repeat([len(part["count"]) for part in parts])
    return pd.DataFrame({"cycle": cycle} | scores)
