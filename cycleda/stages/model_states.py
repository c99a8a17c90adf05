"""A model's state from a file that the user names."""

from datetime import datetime
from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.analysis.settings import Reanalysis
from cycleda.base.errors import InputError
from cycleda.base.files import file_stamp
from cycleda.base.times import fill_template, format_time
from cycleda.gridded import member_files
from cycleda.grids import grid_of
from cycleda.grids.fields import state_names
from cycleda.models import Model
from cycleda.store import provenance
from cycleda.store.covariances import describe_mismatch
from cycleda.store.product import ORIGIN_ATTRIBUTE


def read_model_state(path: Path, model: Model, time: datetime) -> xr.Dataset:
    """Read a state for the model to start from.

    A run's state on this grid, or a file in the model's own format, is taken as it is. Any other is interpolated, and
    of several members the first is taken.

    Raises:
        InputError: The file is not for `time`, or the model cannot start from it.
    """
    from cycleda.gridded.opening import open_fields
    from cycleda.gridded.states import model_state

    like = model.example()
    if (state := _read_run_state(path, file_stamp(path))) is not None:
        if state.attrs["valid_time"] != format_time(time):
            raise InputError(f"{path}: it is for {state.attrs['valid_time']}, not {format_time(time)}. Name that one.")
        if not describe_mismatch(state, state_names(state), grid_of(like), like):
            return _copy_into(like, state)
    elif (own := model.own_state(path, time)) is not None:
        return own
    if "level" not in like.dims:
        raise InputError(f"{path}: this model starts only from a state of one of its own runs. Name one.")
    fields = open_fields(path)
    member = int(fields["member"][0]) if "member" in fields.dims else None
    return _copy_into(like, model_state(fields, like, time, member, str(path)))


def initial_file(template: str, time: datetime) -> Path:
    """Return the file that `initial.path` names for a time. Raise an InputError if it does not exist."""
    if not (path := Path(fill_template(template, time))).is_file():
        raise InputError(f"initial.path: there is no {path}, for the state at {format_time(time)}. Check its name.")
    return path


def reanalysis_file(settings: Reanalysis, time: datetime, look_inside: bool = True) -> Path | None:
    """Return the file with the reanalysis for a time, or None if it is missing and the settings allow that.

    Without `look_inside`, a file that exists is taken to hold that time.

    Raises:
        InputError: It is missing, and `when_missing` is not continue.
    """
    path = Path(fill_template(settings.path, time))
    if path.is_file() and (not look_inside or _contains_time(path, time)):
        return path
    if settings.when_missing == "continue":
        return None
    raise InputError(
        f"analysis.reanalysis.path: {path} {'has no' if path.is_file() else 'does not exist, for the'} state at "
        f"{format_time(time)}. Supply it, or set analysis.reanalysis.when_missing to continue."
    )


def _contains_time(path: Path, time: datetime) -> bool:
    from cycleda.gridded.opening import open_fields

    if (state := _read_run_state(path, file_stamp(path))) is not None:
        return state.attrs["valid_time"] == format_time(time)
    with open_fields(path) as fields:
        return "time" not in fields.coords or np.datetime64(time.replace(tzinfo=None)) in fields["time"].values


@lru_cache(maxsize=1)
def _read_run_state(path: Path, stamp: tuple[int, int]) -> xr.Dataset | None:
    """None unless cycleda wrote the file as a model state. The `stamp` makes a changed file be read again."""
    if provenance.size(path) <= 0:
        return None
    if member_files.has_user_layout(path):
        with member_files.open_layout(path) as layout:
            time = layout.stored.attrs["valid_time"]
            return layout.read_state(layout.find_record(None)).assign_attrs(valid_time=time)
    state = provenance.read_if_intact(path)
    return None if state is None or ORIGIN_ATTRIBUTE in state.attrs else state


def _copy_into(like: xr.Dataset, state: xr.Dataset) -> xr.Dataset:
    """What the state lacks, such as cloud, is zero."""
    own = like[state_names(like)]
    arrays = {name: state[name].values if name in state.data_vars else np.zeros(own[name].shape) for name in own}
    return own.copy(data={name: values.astype(own[name].dtype) for name, values in arrays.items()})
