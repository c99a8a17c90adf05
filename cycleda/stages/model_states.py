"""A model's state from a file that the user names."""

from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.base.times import format_time
from cycleda.grids import grid_of
from cycleda.grids.fields import state_names
from cycleda.models import Model
from cycleda.store import provenance
from cycleda.store.covariances import describe_mismatch


def read_model_state(path: Path, model: Model, time: datetime) -> xr.Dataset:
    """A state of a run on this grid, or in the model's own format, is taken as it is. Any other is interpolated."""
    from cycleda.gridded.opening import open_fields
    from cycleda.gridded.states import model_state

    like = model.example()
    if (state := _state_of_a_run(path)) is not None:
        if state.attrs["valid_time"] != format_time(time):
            raise InputError(f"{path}: it is for {state.attrs['valid_time']}, not {format_time(time)}. Name that one.")
        if not describe_mismatch(state, state_names(state), grid_of(like), like):
            return _in_place_of(like, state)
    elif (own := model.own_state(path, time)) is not None:
        return own
    if "level" not in like.dims:
        raise InputError(f"{path}: this model starts only from a state of one of its own runs. Name one.")
    fields = open_fields(path)
    member = int(fields["member"][0]) if "member" in fields.dims else None
    return _in_place_of(like, model_state(fields, like, time, member, str(path)))


def contains_time(path: Path, time: datetime) -> bool:
    from cycleda.gridded.opening import open_fields

    if (state := _state_of_a_run(path)) is not None:
        return state.attrs["valid_time"] == format_time(time)
    with open_fields(path) as fields:
        return "time" not in fields.coords or np.datetime64(time.replace(tzinfo=None)) in fields["time"].values


def _state_of_a_run(path: Path) -> xr.Dataset | None:
    """None for any other file. The product's files are sealed too, but are on pressure levels."""
    if provenance.size(path) <= 0 or not provenance.is_whole(path):
        return None
    state = provenance.read(path)
    return None if "pressure" in state.dims else state


def _in_place_of(like: xr.Dataset, state: xr.Dataset) -> xr.Dataset:
    """What the state lacks, such as cloud, is zero."""
    own = like[state_names(like)]
    return own.copy(
        data={
            name: state[name].values.astype(old.dtype) if name in state.data_vars else np.zeros_like(old.values)
            for name, old in own.data_vars.items()
        }
    )
