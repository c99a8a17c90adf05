"""The static B that a model has when the user names none."""

import hashlib
from datetime import datetime, timedelta
from pathlib import Path

import xarray as xr
from filelock import FileLock

from cycleda.analysis.covariance import self_training, storm_scale, training
from cycleda.analysis.covariance.generic import generic_covariance
from cycleda.base import netcdf
from cycleda.base.files import cache_directory, write_atomically
from cycleda.models import Model


def default_covariance(model: Model, time: datetime, interval: timedelta, form: str) -> xr.Dataset:
    """Return the statistics of the static B for a model whose user names none.

    A model without a climate gets the generic B, and one that resolves storms the prescribed one. Any other trains its
    own, once for each setting, month and interval, and shares it through the cache.

    Args:
        model: The model.
        time: Any time in the month to train for.
        interval: The time between analyses.
        form: "balanced" or "univariate".
    """
    if not model.has_climate:
        return generic_covariance(model.example(), form)
    if model.resolves_storms:
        return storm_scale.storm_scale_covariance(model.example())
    mid_month, package = time.replace(year=2001, day=15, hour=0, minute=0), Path(training.__file__).parents[1]
    modules = [path for folder in ("covariance", "variational") for path in sorted(package.glob(f"{folder}/*.py"))]
    source = b"".join(path.read_bytes() for path in modules)
    key = hashlib.sha256(f"{model.model_dump_json()} {mid_month} {interval} {form}".encode() + source).hexdigest()
    path = cache_directory("covariances") / f"{key[:16]}.nc"
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            write_atomically(path, netcdf.encode(self_training.train_on_twin(model, mid_month, interval, form)))
    return netcdf.decode(path.read_bytes())
