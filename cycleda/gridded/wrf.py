"""WRF-ARW 3 and 4: wrfout, wrfinput and met_em at mass points, and wrfbdy as it is."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from cycleda.base.errors import InputError
from cycleda.gridded.netcdf_files import get_text, read_values
from cycleda.gridded.pieces import MODEL_LEVEL, PRESSURE, Contents, Mesh, Piece, Read, combine_reads
from cycleda.gridded.quantities import NEAR_GROUND, ON_LEVELS
from cycleda.gridded.slabs import SlabReader
from cycleda.grids.base import Floats

_LEVEL_DIMS = ("bottom_top", "bottom_top_stag", "num_metgrid_levels")
_GRAVITY, _KAPPA = 9.81, 2 / 7  # WRF's own
_PROJECTIONS = {1: "Lambert conformal", 2: "polar stereographic", 3: "Mercator", 6: "latitude-longitude"}
_NEXT_BOUNDARY_TIME = "md___nextbdytime"


def _sum(*terms: Floats) -> Floats:
    return np.sum(terms, axis=0)


def _temperature(theta: Floats, p: Floats, pb: Floats) -> Floats:
    """T is the dry potential temperature less 300 K, whatever use_theta_m is."""
    return (theta + 300) * ((p + pb) / 1e5) ** _KAPPA


def _height(ph: Floats, phb: Floats) -> Floats:
    return (ph + phb) / _GRAVITY


def _to_specific_humidity(mixing_ratio: Floats) -> Floats:
    return mixing_ratio / (1 + mixing_ratio)


def _to_fraction(percent: Floats) -> Floats:
    return percent / 100


def _mask_zeros(values: Floats) -> Floats:
    """WRF writes zero for a temperature that it does not have."""
    return np.where(values > 0, values, np.nan)


def _total_rain(bucket: float, buckets: int, *terms: Floats) -> Floats:
    return bucket * _sum(*terms[:buckets]) + _sum(*terms[buckets:])


Recipes = dict[str, tuple[Callable[..., Floats], str]]

_MODEL_RECIPES: Recipes = {
    "u": (_sum, "U"), "v": (_sum, "V"), "w": (_sum, "W"), "t": (_temperature, "T P PB"),
    "q": (_to_specific_humidity, "QVAPOR"), "p": (_sum, "P PB"), "z": (_height, "PH PHB"),
    "u10": (_sum, "U10"), "v10": (_sum, "V10"), "t2m": (_mask_zeros, "T2"), "q2m": (_to_specific_humidity, "Q2"),
    "ps": (_sum, "PSFC"), "tskin": (_mask_zeros, "TSK"), "sst": (_mask_zeros, "SST"),
    "orography": (_sum, "HGT"), "land": (_sum, "LANDMASK"),
}  # fmt: skip
_METGRID_RECIPES: Recipes = {
    "u": (_sum, "UU"), "v": (_sum, "VV"), "t": (_sum, "TT"), "rh": (_to_fraction, "RH"), "q": (_sum, "SPECHUMD"),
    "p": (_sum, "PRES"), "z": (_sum, "GHT"), "ps": (_sum, "PSFC"), "mslp": (_sum, "PMSL"),
    "tskin": (_mask_zeros, "SKINTEMP"), "sst": (_mask_zeros, "SST"),
    "orography": (_sum, "HGT_M"), "land": (_sum, "LANDMASK"),
}  # fmt: skip


def is_wrf(file: xr.Dataset) -> bool:
    """Tell whether WRF or WPS wrote a file.

    A run's own members carry some of WRF's variables, with their dimensions.
    """
    return "west_east" in file.dims and "south_north" in file.dims and "cycleda_seal" not in file.attrs


def is_boundary(file: xr.Dataset) -> bool:
    """Tell whether a file is a wrfbdy."""
    return "bdy_width" in file.dims


def read_boundary(file: xr.Dataset, path: Path) -> xr.Dataset:
    """Give a wrfbdy the coordinates `time` and, if it states them, `interval_end`.

    These values are strips along the sides, weighted by mass, so they keep WRF's names and units.
    """
    coordinates = {"time": ("Time", np.array(_read_times(file, "Times", path), "datetime64[ns]"))}
    for name in map(str, file.variables):
        if name.startswith(_NEXT_BOUNDARY_TIME):
            coordinates["interval_end"] = ("Time", np.array(_read_times(file, name, path), "datetime64[ns]"))
    boundary = file.assign_coords(coordinates).swap_dims(Time="time").assign_attrs(format=_describe_format(file))
    boundary.set_close(file.close)
    return boundary


def read_wrf(file: xr.Dataset, path: Path) -> Contents:
    """List the fields of an open wrfout, wrfinput or met_em file, unstaggered and with grid-relative winds.

    Raises:
        InputError: The run is idealised, or the file lacks its times or positions.
    """
    wrf, contents = _WrfFile(file, path), Contents(_describe_format(file))
    for index, time in enumerate(_read_times(file, "Times", path)):
        contents.pieces += wrf.pieces(index, time)
    places = ("Times", "XTIME", "XLAT", "XLONG")
    contents.left_out = [
        name for name in map(str, file.data_vars) if name not in wrf.used and not name.startswith(places)
    ]
    return contents


def _describe_format(file: xr.Dataset) -> str:
    """Such as 'WRF 4.3.3 output'."""
    title = get_text(file, "TITLE").split()
    version = next((word[1:] for word in title if word[0] == "V" and word[1:2].isdigit()), "")
    kind = "boundaries" if is_boundary(file) else "output" if "MODEL" in title else "input"
    return " ".join(filter(None, ("WPS", version, "metgrid") if "XLAT_M" in file else ("WRF", version, kind)))


def _parse_time(given: str | bytes, path: Path) -> datetime:
    words = given.decode("latin-1") if isinstance(given, bytes) else given
    try:
        return datetime.strptime(words[:19], "%Y-%m-%d_%H:%M:%S")
    except ValueError:
        raise InputError(
            f"{path}: {words!r} is not a WRF time. Give a wrfout, wrfinput or met_em file that was written to its end."
        ) from None


def _read_times(file: xr.Dataset, name: str, path: Path) -> list[datetime]:
    if name not in file.variables:
        raise InputError(f"{path} has lost WRF's variable {name}. Keep it when you cut the file down.")
    return [_parse_time(given, path) for given in np.atleast_1d(file.variables[name].values).tolist()]


@dataclass
class _WrfFile:
    file: xr.Dataset
    path: Path
    used: set[str] = field(default_factory=set)
    readers: dict[str, SlabReader] = field(default_factory=dict)
    mesh: Mesh | None = None  # the latest, shared by the times at which the nest stands still

    def pieces(self, index: int, time: datetime) -> Iterator[Piece]:
        metgrid, mesh = "XLAT_M" in self.file, self._mesh(index)
        start = None if metgrid else self._start(index, time)
        levels = self.file.sizes.get("bottom_top", self.file.sizes.get("bottom_top_stag", 1) - 1)
        for name, (formula, sources) in (_METGRID_RECIPES if metgrid else _MODEL_RECIPES).items():
            if not all(source in self.file for source in sources.split()):
                continue
            read = self._read(formula, sources.split(), index)
            piece = Piece(name, read, mesh, self.path, time, start, grid_relative=True)
            if name not in ON_LEVELS:
                yield piece
            elif metgrid:
                yield from self._metgrid_levels(piece, index)
            else:
                yield replace(piece, vertical=MODEL_LEVEL, levels=tuple(range(1, levels + 1)))
        if "RAINC" in self.file and "RAINNC" in self.file:
            size = float(self.file.attrs.get("BUCKET_MM", -1))
            buckets = [name for name in ("I_RAINC", "I_RAINNC") if size > 0]
            if all(name in self.file for name in buckets):
                rain = [name for name in ("RAINC", "RAINNC", "RAINSH") if name in self.file]
                read = self._read(partial(_total_rain, size, len(buckets)), buckets + rain, index)
                yield Piece("precip", read, mesh, self.path, time, start, period=time - start if start else None)

    def _read(self, formula: Callable[..., Floats], sources: list[str], index: int) -> Read:
        self.used.update(sources)
        return combine_reads(formula, *(self._read_variable(name, index) for name in sources))

    def _read_variable(self, name: str, index: int) -> Read:
        variable = self.file.variables[name]
        if name not in self.readers:
            self.readers[name] = SlabReader(self.path, variable, _LEVEL_DIMS, None)
        return partial(_read_at_mass_points, self.readers[name], variable.dims, index)

    def _metgrid_levels(self, piece: Piece, index: int) -> Iterator[Piece]:
        """The first level is the surface. The others are the driving model's, and usually isobaric."""
        if near_ground := (NEAR_GROUND[2] | NEAR_GROUND[10]).get(piece.name):
            yield replace(piece, name=near_ground)
        count = self.file.sizes["num_metgrid_levels"]
        piece = replace(piece, read=partial(_read_above_surface, piece.read))
        if "PRES" in self.file:
            sample = read_values(self.file.variables["PRES"].isel(Time=index, missing_dims="ignore")[1:, 0], self.path)
            if np.ptp(sample, axis=1).max() < 0.1:
                if piece.name != "p":
                    yield replace(piece, vertical=PRESSURE, levels=tuple(sample[:, 0].round(1)))
                return
        yield replace(piece, vertical=MODEL_LEVEL, levels=tuple(range(1, count)))

    def _start(self, index: int, time: datetime) -> datetime | None:
        """When rain began to accumulate. A restart carries on the simulation, whereas a cold start counts afresh."""
        run, simulation = (
            _parse_time(given, self.path) if (given := get_text(self.file, name)) else None
            for name in ("START_DATE", "SIMULATION_START_DATE")
        )
        if run and "ITIMESTEP" in self.file and (step := float(self.file.attrs.get("DT", 0))):
            steps = float(np.atleast_1d(self.file.variables["ITIMESTEP"].values)[index])
            if abs((time - run) / timedelta(seconds=step) - steps) <= 1:
                return run
        return simulation or run

    def _mesh(self, index: int) -> Mesh:
        names = ("XLAT_M", "XLONG_M") if "XLAT_M" in self.file else ("XLAT", "XLONG")
        projection = int(self.file.attrs.get("MAP_PROJ", -1))
        if projection == 0:
            raise InputError(f"{self.path} is an idealised WRF run, with no place on Earth. Open it with xarray.")
        if not all(name in self.file for name in names):
            raise InputError(f"{self.path} has lost {' or '.join(names)}. Keep both when you cut the file down.")
        latitude, longitude = (self._read_variable(name, index)(0) for name in names)
        if not (self.mesh and np.array_equal((latitude, longitude), (self.mesh.latitude, self.mesh.longitude))):
            kind = f"{_PROJECTIONS.get(projection, 'curvilinear')}, {self.file.attrs.get('DX', np.nan) / 1000:.4g} km"
            self.mesh = Mesh(latitude, longitude, kind, angle=self._angle(projection, longitude), may_move=True)
        return self.mesh

    def _angle(self, projection: int, longitude: Floats) -> Floats | None:
        """n (standard longitude - longitude) for a cone of constant n. Not every file has SINALPHA."""
        if projection not in (1, 2, 3):
            return None
        first, second = np.radians([float(self.file.attrs[name]) for name in ("TRUELAT1", "TRUELAT2")])
        cone = {1: np.sin(first), 2: np.sign(first), 3: 0.0}[projection]
        if projection == 1 and abs(first - second) > np.radians(0.1) and abs(second) < np.pi / 2:
            cone = np.log(np.cos(first) / np.cos(second)) / (np.arcsinh(np.tan(second)) - np.arcsinh(np.tan(first)))
        return cone * np.radians((self.file.attrs["STAND_LON"] - longitude + 180) % 360 - 180)


def _read_above_surface(read: Read, level: int) -> Floats:
    return read(level + 1)


def _read_at_mass_points(reader: SlabReader, dims: tuple[Hashable, ...], index: int, level: int) -> Floats:
    values = reader.read({"Time": index} | dict.fromkeys(_LEVEL_DIMS, level))
    if "bottom_top_stag" in dims:
        return (values + reader.read({"Time": index, "bottom_top_stag": level + 1})) / 2
    if "west_east_stag" in dims:
        return (values[:, 1:] + values[:, :-1]) / 2
    return (values[1:] + values[:-1]) / 2 if "south_north_stag" in dims else values
