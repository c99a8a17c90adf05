"""Reading a file of the static B, and checking that it suits the model."""

from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.analysis.covariance import training
from cycleda.base.errors import InputError
from cycleda.gridded import member_files
from cycleda.grids import grid_of
from cycleda.grids.base import Grid
from cycleda.grids.fields import state_names


def read_covariance(path: Path, grid: Grid, like: xr.Dataset | None = None) -> xr.Dataset:
    """Read the statistics of a static B.

    Raises:
        InputError: The file is no such B, or was trained on another grid, or on other levels or variables than `like`.
    """
    with member_files.open_member(path) as file:
        statistics = file.load()
    version = statistics.attrs.get("cycleda_covariance")
    if not isinstance(version, int | np.integer) or not {"form", "variables", "columns"} <= statistics.attrs.keys():
        raise InputError(f"{path}: it is not a static covariance. Make one with `cycleda covariance`.")
    if version > training.FORMAT:
        raise InputError(f"{path}: format {version} is newer than this cycleda's. Upgrade cycleda.")
    if not all(np.isfinite(variable.values).all() for variable in statistics.variables.values()):
        raise InputError(f"{path}: it holds values that are not finite. Make it again with `cycleda covariance`.")
    theirs = (
        statistics if "latitude" in statistics else xr.Dataset({"x": ("point", np.zeros(statistics.attrs["columns"]))})
    )
    if problem := describe_mismatch(theirs, statistics.attrs["variables"].split(), grid, like):
        raise InputError(f"{path}: this covariance is for {problem}. Train one on this model's own states.")
    return statistics


def describe_mismatch(theirs: xr.Dataset, names: list[str], grid: Grid, like: xr.Dataset | None) -> str | None:
    """Say how a stored file's grid, levels or variables differ from ours. Return None if they agree.

    Args:
        theirs: The file's content.
        names: Its state variables.
        grid: Our grid.
        like: One of our states. Without it, only the grid is compared.
    """
    other = grid_of(theirs)
    if other.shape != grid.shape:
        return f"a grid of {' x '.join(map(str, other.shape))} points, not {' x '.join(map(str, grid.shape))}"
    if (gap := np.abs(other.positions(*other.locations()) - grid.positions(*grid.locations())).max()) > 0.1:
        return f"another grid, whose points lie up to {gap:,.1f} km from these"
    if like is not None and names != state_names(like):
        return f"the variables {', '.join(names)}, not {', '.join(state_names(like))}"
    if like is not None and "level" in like.variables:
        sigma, ours = theirs.variables["level"].values, like.variables["level"].values
        if sigma.shape != ours.shape or not np.allclose(sigma, ours, atol=1e-5):
            return "other levels"
    return None
