"""WRF's own variables, which ride along with a member from one forecast to the next."""

from collections.abc import Collection, Mapping

import netCDF4
import numpy as np
import xarray as xr

from cycleda.models.wrf import files
from cycleda.models.wrf.domain import PROGNOSTIC

PREFIX = "wrf_"

_AIR = (*PROGNOSTIC, "THM", "P", "PSFC", "T2", "TH2", "Q2", "U10", "V10")
_MICROPHYSICS = (
    "QCLOUD", "QRAIN", "QICE", "QSNOW", "QGRAUP", "QHAIL",
    "QNCLOUD", "QNDROP", "QNRAIN", "QNICE", "QNSNOW", "QNGRAUPEL", "QNHAIL", "QNCCN", "QVGRAUPEL", "QVHAIL",
    "QZRAIN", "QZGRAUPEL", "QZHAIL", "CWM", "QRIMEF",  # NSSL's third moments, and Ferrier's
    "QIR", "QIB", "QZI", "QICE2", "QNICE2", "QIR2", "QIB2",  # P3
    "QICE3", "QNICE3", "QVOLI", "QAOLI", "QVOLI2", "QAOLI2", "QVOLI3", "QAOLI3",  # ISHMAEL
    "QNWFA", "QNIFA", "QNBCA", "QNWFA2D", "QNIFA2D",  # Thompson's aerosols, and their sources at the ground
)  # fmt: skip
_LAND = ("TSK", "TSLB", "SMOIS", "SH2O", "SNOW", "SNOWH", "SNOWC", "CANWAT")


def read_carried(file: netCDF4.Dataset, further: Collection[str]) -> dict[str, xr.Variable]:
    """Read the air, microphysics and land variables that the file has, and the `further` ones, in any case."""
    spellings = {name.upper(): name for name in file.variables}
    return files.read(file, (*_AIR, *_MICROPHYSICS, *_LAND, *(spellings.get(name.upper(), name) for name in further)))


def list_absent(file: netCDF4.Dataset, names: Collection[str]) -> list[str]:
    """List those of the names, in any case, that the file has no variable for."""
    present = {name.upper() for name in file.variables}
    return [name for name in names if name.upper() not in present]


def extract_carried(state: xr.Dataset) -> dict[str, xr.Variable]:
    """Return the WRF variables that a state carries, under their WRF names."""
    names = [str(name) for name in state.data_vars if str(name).startswith(PREFIX)]
    return {name.removeprefix(PREFIX): state.variables[name] for name in names}


def merge_carried(
    file: netCDF4.Dataset, own: Mapping[str, xr.Variable], further: Collection[str]
) -> dict[str, xr.Variable]:
    """Lay a member's `own` variables over those of a wrfinput.

    The sea and its ice stay the file's, which refreshes them.
    """
    given, masks = read_carried(file, further), files.read(file, ("LANDMASK", "SEAICE"))
    land = masks["LANDMASK"].values > 0.5 if "LANDMASK" in masks else True
    land = land & (masks["SEAICE"].values == 0 if "SEAICE" in masks else True)
    surface = {
        name: own[name].copy(data=np.where(land, own[name].values, given[name].values))
        for name in _LAND
        if name in own and name in given
    }
    return given | dict(own) | surface
