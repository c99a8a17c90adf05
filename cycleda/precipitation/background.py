"""One day's ensemble on the cells that are mapped, and at the gauges."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cycleda.base.errors import InputError, warn
from cycleda.gridded.netcdf_files import open_netcdf, read_values
from cycleda.gridded.pieces import Mesh
from cycleda.gridded.rain_records import find_gridded_variables
from cycleda.grids.base import Floats, Interpolation
from cycleda.precipitation.archive import build_period_rule, open_archive
from cycleda.precipitation.cells import Cells
from cycleda.precipitation.forecast import account_for_forecast, forecast_files, read_forecast
from cycleda.precipitation.paths import require_files
from cycleda.precipitation.settings import BackgroundSettings

_MIN_WEIGHT = 1e-12  # so that a gauge right on a masked corner still has the others


@dataclass(frozen=True)
class Background:
    """One day's background ensemble of precipitation, on the cells that are not masked."""

    cells: Cells
    mapped: NDArray[np.intp]  # the flat indices of the cells that have members
    members: Floats  # [member, mapped cell], in mm

    def at(self, latitude: Floats, longitude: Floats) -> Floats:
        """Interpolate the members bilinearly to points in degrees, among the mapped corners of their cells.

        Returns:
            Amounts [point, member] in mm, with NaN where no corner is mapped.
        """
        stencil = self.cells.interpolation(latitude, longitude)
        column = np.minimum(np.searchsorted(self.mapped, stencil.indices), len(self.mapped) - 1)
        weights = np.where(self.mapped[column] == stencil.indices, np.maximum(stencil.weights, _MIN_WEIGHT), 0)
        with np.errstate(invalid="ignore"):
            weights /= weights.sum(axis=1, keepdims=True)
        among_mapped = Interpolation(column, weights, len(self.mapped))
        values = np.empty((len(column), len(self.members)), np.float32)
        for first in range(0, len(self.members), 50):
            values[:, first : first + 50] = among_mapped(self.members[first : first + 50]).T
        return values


def background_files(settings: BackgroundSettings, day: date, end: datetime) -> tuple[list[Path], int | None]:
    """List the files that a day's ensemble is made from, with the mask.

    Returns:
        The paths, and the ensemble's size if that is known without reading the fields.
    """
    mask = require_files([settings.mask], "background.mask") if settings.mask else []
    if settings.forecast:
        return forecast_files(settings.forecast, end) + mask, None
    archive = open_archive(settings)
    dates = archive.members(day)
    return archive.paths(dates) + mask, len(dates)


def background_cells(settings: BackgroundSettings, end: datetime) -> Cells:
    """Check the background's units or first forecast, and its mask, and return its grid.

    Args:
        settings: The archive or the forecast, and the mask.
        end: When the first day ends.

    Raises:
        InputError: The input is absent or unusable.
    """
    if settings.forecast:
        mesh = read_forecast(paths := forecast_files(settings.forecast, end), end, build_period_rule(settings))[0]
        account_for_forecast(paths)
        if settings.variable or settings.units:
            warn("background: variable and units hold only for an archive. The forecast's own are used.")
    else:
        archive = open_archive(settings)
        archive.check_units()
        archive.account()
        mesh = archive.mesh
    _unmasked_cells(settings, mesh)
    return Cells(mesh)


def load_background(settings: BackgroundSettings, day: date, end: datetime) -> Background:
    """Read one day's ensemble, from the forecast or from the archive.

    A cell that at least half of the members lack is masked, and other gaps take the cell's mean.

    Args:
        settings: The archive or the forecast, and the mask.
        day: The date, which chooses an archive's members.
        end: When that day ends, which chooses a forecast's totals.

    Raises:
        InputError: The input is unusable, or gives too few members.
    """
    if settings.forecast:
        paths = forecast_files(settings.forecast, end)
        mesh, fields = read_forecast(paths, end, build_period_rule(settings))
        mapped, members = _stack_members(fields, len(fields), _unmasked_cells(settings, mesh))
        if len(members) < 2:
            raise InputError(f"{paths[0]}: fewer than 2 members have values for {day}. Check the forecast.")
    else:
        archive = open_archive(settings)
        mesh, dates = archive.mesh, archive.members(day)
        mapped, members = _stack_members(archive.read(dates), len(dates), _unmasked_cells(settings, mesh))
        archive.require_enough(day, len(members))
    return Background(Cells(mesh), mapped, members)


def _stack_members(fields: Iterable[Floats], count: int, wanted: NDArray[np.intp]) -> tuple[NDArray[np.intp], Floats]:
    """An empty field is no member. A cell that most members lack is masked, and other gaps take the cell's mean."""
    members, size = np.empty((count, len(wanted)), np.float32), 0
    gaps, totals = np.zeros(len(wanted), np.int32), np.zeros(len(wanted))
    for field in fields:
        absent = np.isnan(np.take(field, wanted, out=members[size], mode="clip"))
        if not absent.all():
            gaps += absent
            np.add(totals, members[size], out=totals, where=~absent)
            size += 1
    kept = np.flatnonzero(2 * gaps < size)
    if gaps.any():
        means = totals[kept] / (size - gaps[kept])
        for row in members[:size]:  # in place, since a second ensemble may not fit in memory
            row[: len(kept)] = np.where(np.isnan(row[kept]), means, row[kept])
    return wanted[kept], members[: size if len(kept) else 0, : len(kept)]


def _unmasked_cells(settings: BackgroundSettings, mesh: Mesh) -> NDArray[np.intp]:
    if min(mesh.shape) < 2:
        raise InputError(f"background: its grid has {mesh.shape[0]} x {mesh.shape[1]} cells. It needs at least 2 x 2.")
    if settings.mask is None:
        return np.arange(np.prod(mesh.shape))
    path = require_files([settings.mask], "background.mask")[0]
    with open_netcdf(path) as file:
        fields = find_gridded_variables(file, path)
        if len(fields) != 1:
            raise InputError(f"{path}: a mask file must hold one field, not {len(fields)}. Extract the land fraction.")
        ((name, (own, dims)),) = fields.items()
        if not own.matches(mesh):
            raise InputError(f"{path}: the mask is not on the background's grid. Give one that is, in the same order.")
        variable = file.variables[name]
        field = variable.isel({dim: 0 for dim in variable.dims if dim not in dims})
        values = read_values(field, path).transpose([field.dims.index(dim) for dim in dims])
    if not (values >= 0.5).any():
        raise InputError(f"{path}: no cell of the mask reaches 0.5, so nothing would be mapped. Check it.")
    return np.flatnonzero(values >= 0.5)
