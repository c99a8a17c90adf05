"""How a user's file lays out a model state: the way to cycleda's convention, and the way back."""

from collections.abc import Hashable
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cycleda.base import thermodynamics as air
from cycleda.base.errors import InputError
from cycleda.base.times import parse_time
from cycleda.gridded.cf import is_grid_relative
from cycleda.gridded.cf_axes import find_degree_factor, find_mesh, find_vertical_axis
from cycleda.gridded.cf_times import find_time_axes
from cycleda.gridded.member_variables import SURFACE, Source, find_conversion_to_si, find_sources
from cycleda.gridded.netcdf_files import decode_numbers, get_text
from cycleda.gridded.packing import mask_invalid, pack
from cycleda.gridded.pieces import PRESSURE, SIGMA, rotate_to_eastward, rotate_to_northward
from cycleda.gridded.seams import find_shifts, join_halves
from cycleda.grids.base import Floats
from cycleda.grids.fields import ATTRIBUTES, STATE_BOUNDS
from cycleda.grids.levels import Levels

_MIN_MASKED_SIGMA = 0.95  # a pressure level may be masked from here down, since models differ on where the ground is
_OROGRAPHY_M = (-2000, 9000)  # a spectral model has valleys beside its mountains
_LAPSE_EXPONENT = air.DRY_GAS_CONSTANT * air.LAPSE_RATE / air.GRAVITY


class MemberLayout:
    """The names, units, axes, packing and times of the state in one open file.

    A state in cycleda's convention has SI units, eastward and northward winds, and the axes (level, row, column) with
    levels from the top down. Rows and columns stay in the file's order, unless its longitudes jump.

    Args:
        stored: The file with its numbers as they are stored. It must stay open while this is used.
        path: Its path, for messages.

    Attributes:
        sources: For each state variable and the orography, the variable that holds it.
        names: The state variables.
        dims: For each axis of the state, the file's dimension.
        coordinates: Those of the state, but for the orography.
        is_bottom_up: Whether the file's levels start at the ground.
        shifts: Those of `seams.join_halves`, by which the columns of `stored` and `file` differ from the file's.

    Raises:
        InputError: The file does not hold a state, or does not say clearly enough what its numbers are.
    """

    def __init__(self, stored: xr.Dataset, path: Path) -> None:
        self.path, self.shifts = path, find_shifts(stored)
        self.stored = join_halves(stored, self.shifts)
        self.file = decode_numbers(self.stored)
        self.sources = find_sources(self.file, path)
        self.names = [name for name in self.sources if name != "orography"]
        self.dims: dict[str, str] = {"point": "point"}
        self.coordinates: dict[str, xr.Variable] = {}
        self.is_bottom_up, self._rotation = False, tuple[Floats, ...]()
        self._require(self.names, f"it has none of the variables {', '.join(STATE_BOUNDS)}. Rename yours")
        if self.names != ["x"]:
            for name in ("orography", "t", "q", "ps"):
                self._require(name in self.sources, f"it has no `{name}`. Add it, or rename yours")
            self._find_grid()
            self._find_levels()
        for name, source in self.sources.items():
            sizes, wanted = self.file.variables[source.label].sizes, [self.dims[dim] for dim in self._axes(name)]
            others = [dim for dim, size in sizes.items() if dim not in (*wanted, *self.time_dims) and size != 1]
            cause = f"{source.label} has the dimensions {tuple(sizes)}. Make them {tuple(wanted)}, in any order"
            self._require(set(wanted) <= set(sizes) and not others, cause)
        for axis, dim in self.dims.items():
            if axis not in self.coordinates and dim in self.file.variables:
                self.coordinates[axis] = xr.Variable(axis, self.file.variables[dim].values, self._units(dim))

    @cached_property
    def clocks(self) -> list[str]:
        """The variables that give the file's times."""
        variables, space = self.file.variables, set(self.dims.values())
        dated = [str(name) for name, each in variables.items() if " since " in get_text(each, "units").lower()]
        leads = [str(name) for name, each in variables.items() if get_text(each, "standard_name") == "forecast_period"]
        return [name for name in (*dated, *leads) if not space & set(variables[name].dims)]

    @cached_property
    def time_dims(self) -> list[str]:
        """The dimensions along which the file's times run."""
        dims = {"time", *(dim for name in self.clocks for dim in self.file.variables[name].dims)}
        return [str(dim) for dim in self._leading.dims if dim in dims]

    @cached_property
    def records(self) -> list[tuple[datetime, dict[str, int]]]:
        """Each time that the file states, in the file's order, with its index along `time_dims`."""
        file, first = self.file, dict.fromkeys(self.time_dims, 0)
        try:
            if "time" not in self.clocks and "time" in file.variables and not set(self.time_dims) & set(self.clocks):
                raise ValueError("its `time` does not hold dates")
            if "valid_time" in file.attrs and not self.time_dims and not {"time", "valid_time"} & set(self.clocks):
                return [(parse_time(file.attrs["valid_time"]), first)]
            found = find_time_axes(xr.Dataset({n: file.variables[n] for n in self.clocks}), self._leading, self.path)
            if any(dim not in found.dims for dim in self.time_dims):
                raise ValueError("its dimension `time` has no coordinate")
        except InputError:
            raise
        except (ValueError, TypeError) as error:
            raise InputError(f"{self.path}: {error}. Give `time` CF units, such as hours since 2024-01-01.") from None
        self._require(found.entries, "it holds no record. Give a whole file")
        dated = {index: entry[0] for index, entry in found.entries.items()}
        return [(t.replace(tzinfo=UTC), dict(zip(found.dims, i, strict=True))) for i, t in dated.items() if t]

    @property
    def times(self) -> list[datetime]:
        """The times that the file states, rising."""
        times = sorted(time for time, _ in self.records)
        self._require(len(set(times)) == len(times), "it has two records for one time. Keep one")
        return times

    @property
    def has_own_axes(self) -> bool:
        """Whether the state has cycleda's names and order of axes."""
        return not self.is_bottom_up and all(
            source.label == name
            and [dim for dim in self.file.variables[name].dims if dim != "time"] == self._axes(name)
            for name, source in self.sources.items()
        )

    def find_record(self, time: datetime | None) -> dict[str, int]:
        """Return the index of a time, or else that of the first record."""
        return next((index for own, index in self.records if own == time), dict.fromkeys(self.time_dims, 0))

    def sizes(self, name: str) -> dict[str, int]:
        """Return the length of each axis of a state variable."""
        return {axis: self.file.sizes[self.dims[axis]] for axis in self._axes(name)}

    def read_geometry(self, record: dict[str, int]) -> xr.Dataset:
        """Read the state's coordinates, among which is the orography."""
        if "orography" not in self.sources:
            return xr.Dataset(coords=self.coordinates)
        height = self._read("orography", record)
        self._require(np.isfinite(height).all(), "orography is not finite everywhere. Fill it in")
        cause = f"orography spans {height.min():.5g} to {height.max():.5g} m. Check its units and missing values"
        self._require(_OROGRAPHY_M[0] <= height.min() and height.max() <= _OROGRAPHY_M[1], cause)
        orography = xr.Variable(self._axes("orography"), height, ATTRIBUTES["orography"])
        return xr.Dataset(coords=self.coordinates | {"orography": orography})

    def read_state(self, record: dict[str, int]) -> xr.Dataset:
        """Read one record in cycleda's convention. Missing values are NaN, but for those under the ground."""
        values = {name: self._read(name, record) for name in self.names}
        types = {name: each.dtype for name, each in values.items()}
        if "ps" in values:
            if self.sources["ps"].quantity == "lnsp":
                values["ps"] = np.exp(values["ps"], dtype=float)
            if not self._levels.b.any():
                _fill_under_ground(values, self._levels.a)
            if (quantity := self.sources["q"].quantity) == "rh":
                vapour = values["q"] * air.saturation_vapour_pressure(values["t"])
                values["q"] = air.specific_humidity(vapour, self._levels.pressure(values["ps"]))
            elif quantity == "mixing_ratio":
                values["q"] = values["q"] / (1 + values["q"])
        if self._rotation:
            values["u"], values["v"] = self.rotate_to_earth(values["u"], values["v"])
        return self.read_geometry(record).assign(
            {n: (self._axes(n), each.astype(types[n], copy=False), ATTRIBUTES[n]) for n, each in values.items()}
        )

    def read_surface_field(self, source: Source, record: dict[str, int]) -> Floats:
        """Read one record of a further variable that has no levels, in SI units and on the axes of ps."""
        return self._read("ps", record, source)

    def rotate_to_earth(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """Turn a wind that is given like the state's own into its eastward and northward components."""
        if not self._rotation:
            return u, v
        wind = *self._rotation, u, v
        return rotate_to_eastward(*wind), rotate_to_northward(*wind)

    def restore(self, state: xr.Dataset, record: dict[str, int]) -> xr.Dataset:
        """Return one record of the file as it is stored, with a state in cycleda's convention in place of its own."""
        file = self._select_record(record)
        own = self.to_own_values(state, record)
        return file.assign({label: pack(each.values, file.variables[label]) for label, each in own.items()})

    def to_own_values(self, state: xr.Dataset, record: dict[str, int]) -> dict[str, xr.Variable]:
        """Return a state with the names, quantities, units and axes of one record of the file, but not packed."""
        values: dict[str, Floats] = {name: state.variables[name].values for name in self.names}
        if "ps" in values:
            if (quantity := self.sources["q"].quantity) == "rh":
                values["q"] = air.relative_humidity(values["q"], values["t"], self._levels.pressure(values["ps"]))
            elif quantity == "mixing_ratio":
                values["q"] = values["q"] / (1 - values["q"])
            if self.sources["ps"].quantity == "lnsp":
                values["ps"] = np.log(values["ps"], dtype=float)
        if self._rotation:
            wind = self._rotation[0], -self._rotation[1], values["u"], values["v"]
            values["u"], values["v"] = rotate_to_eastward(*wind), rotate_to_northward(*wind)
        file, own = self._select_record(record), {}
        for name, each in values.items():
            source, like = self.sources[name], file.variables[self.sources[name].label]
            if source.conversion != (1, 0):
                each = (each.astype(float) - source.conversion[1]) / source.conversion[0]
            if name not in (*SURFACE, "x") and not self._levels.b.any():
                under_ground = self._levels.a[:, None, None] > _MIN_MASKED_SIGMA * state.variables["ps"].values
                each = np.where(under_ground & np.isnan(self._read(name, record)), np.nan, each)
            each = each[::-1] if self.is_bottom_up and name not in SURFACE else each
            ordered = xr.Variable([self.dims[axis] for axis in self._axes(name)], each)
            own[source.label] = ordered.set_dims(dict(like.sizes))
        return own

    def _select_record(self, record: dict[str, int]) -> xr.Dataset:
        return self.stored.isel({dim: slice(index, index + 1) for dim, index in record.items()})

    def _read(self, name: str, record: dict[str, int], source: Source | None = None) -> Floats:
        source, dims = source or self.sources[name], [self.dims[axis] for axis in self._axes(name)]
        variable = self.file.variables[source.label]
        part = variable.isel({dim: record.get(str(dim), 0) for dim in variable.dims if dim not in dims})
        values = part.values.transpose(part.get_axis_num(dims))
        values = values[::-1] if self.is_bottom_up and name not in SURFACE else values
        values = np.ascontiguousarray(values, values.dtype if values.dtype.kind == "f" else np.float32)
        values, (scale, offset) = mask_invalid(values, variable), source.conversion
        return values if (scale, offset) == (1, 0) else (values.astype(float) * scale + offset).astype(values.dtype)

    def _axes(self, name: str) -> list[str]:
        return [axis for axis in self.dims if axis != "level" or name not in SURFACE]

    @property
    def _leading(self) -> xr.Variable:
        return self.file.variables[self.sources["t" if "t" in self.sources else "x"].label]

    @cached_property
    def _levels(self) -> Levels:
        return Levels.of(xr.Dataset(coords={n: each for n, each in self.coordinates.items() if n.startswith("level")}))

    def _find_grid(self) -> None:
        found = find_mesh(self.file, self._leading, self.path)
        self._require(found, "it has no `latitude` and `longitude`, as two axes or both 2-D. Add them, or rename yours")
        assert found
        mesh, dims = found
        self._require(min(mesh.shape) >= 2, "the grid needs at least 2 rows and 2 columns")
        axes: tuple[str, ...] = mesh.dims if mesh.latitude.ndim == 1 else dims
        given = [self.file.variables.get(name) for name in ("latitude", "longitude")]
        is_transposed = mesh.latitude.ndim == 2 and all(each is not None and each.dims == dims[::-1] for each in given)
        for name, own in zip(("latitude", "longitude"), given, strict=True):
            along = (name,) if mesh.latitude.ndim == 1 else axes
            is_kept = own is not None and own.dims == (along[::-1] if is_transposed else along)
            if own is not None and is_kept:
                where = own.dims, own.values if (factor := find_degree_factor(own)) == 1 else factor * own.values
            else:
                where = along, getattr(mesh, name)
            self.coordinates[name] = xr.Variable(*where, ATTRIBUTES[name])
        self.dims = dict(list(zip(axes, dims, strict=True))[:: -1 if is_transposed else 1])
        winds = [self.sources[name].label for name in ("u", "v") if name in self.sources]
        along_grid = [label for label in winds if is_grid_relative(self.file, label, self.file.variables[label])]
        if along_grid and mesh.latitude.ndim == 2:
            self._require(len(along_grid) == 2, f"{along_grid[0]} follows the grid. Give the other component so too")
            self._rotation = tuple(each.T if is_transposed else each for each in mesh.rotation)

    def _find_levels(self) -> None:
        vertical = find_vertical_axis(self.file, self._leading, self.path)
        self._require(
            vertical.dim and len(vertical.levels) > 1 and (vertical.hybrid or vertical.kind in (PRESSURE, SIGMA)),
            "`level` must be 2 or more values of pressure over surface pressure, or pressures with their units, or "
            "hybrid levels with their coefficients",
        )
        self.dims, given = {"level": str(vertical.dim)} | self.dims, self.file.variables[vertical.dim].values
        if vertical.hybrid:
            a, b = np.transpose(vertical.hybrid)
        else:
            a, b = (
                (np.array(vertical.levels), np.zeros(len(given))) if vertical.kind == PRESSURE else (0 * given, given)
            )
        nominal = Levels(a, b).coordinates()["level"][1]
        self.is_bottom_up = bool(nominal[0] > nominal[-1])
        order = slice(None, None, -1 if self.is_bottom_up else 1)
        a, b, given, nominal = (each[order].copy() for each in (a, b, given, nominal))
        self._require(_is_rising(nominal), "its levels must be above 0 Pa and in order, from the top or the ground")
        if vertical.kind != SIGMA:
            self.coordinates |= {name: xr.Variable(*each) for name, each in Levels(a, b).coordinates().items()}
        if vertical.kind == SIGMA or ("level_a" in self.file.variables and _is_rising(given) and given[-1] <= 1):
            self.coordinates["level"] = xr.Variable("level", given, ATTRIBUTES["level"])
        if (heights := self.file.variables.get("level_height")) is not None and heights.dims == (vertical.dim,):
            metres = heights.values * find_conversion_to_si(self.file, "level_height", "orography", self.path)[0]
            self.coordinates["level_height"] = xr.Variable("level", metres[order].copy(), {"units": "m"})

    def _units(self, label: Hashable) -> dict[str, str]:
        return {"units": units} if (units := get_text(self.file.variables[label], "units")) else {}

    def _require(self, condition: Any, cause: str) -> None:
        if not condition:
            raise InputError(f"{self.path}: {cause}. docs/fields.md describes member files.")


def _is_rising(values: Floats) -> bool:
    return bool((np.diff(values, prepend=0) > 0).all())


def _fill_under_ground(values: dict[str, Floats], pressures: Floats) -> None:
    """Continue masked pressure levels from the one above: t at the standard lapse rate, and the rest unchanged."""
    for name in values.keys() - {"ps"}:
        if np.isnan(values[name]).any():
            field = values[name] = values[name].copy()
            for level in range(1, len(pressures)):
                masked = np.isnan(field[level]) & (pressures[level] > _MIN_MASKED_SIGMA * values["ps"])
                warming = (pressures[level] / pressures[level - 1]) ** _LAPSE_EXPONENT if name == "t" else 1
                field[level][masked] = field[level - 1][masked] * warming
