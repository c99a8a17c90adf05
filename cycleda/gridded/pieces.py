"""What every reader gives: a list of pieces that say what they are, and read their values only when asked."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from cycleda.grids.base import Floats, to_cartesian
from cycleda.grids.winds import WINDS

Read = Callable[[int], Floats]  # from the index of a level to values as [row, column]

PRESSURE, MODEL_LEVEL, SIGMA = "pressure", "model_level", "level"
WIND_COMPONENTS = frozenset(name for pair in WINDS for name in pair)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Latitudes and longitudes in degrees, as two axes or as [row, column]."""

    latitude: Floats
    longitude: Floats
    kind: str
    x_reversed: bool = False  # the projection's x falls along a row
    angle: Floats | None = None  # from east to the x axis, anticlockwise in radians, where a formula gives it
    may_move: bool = False  # a nest

    @property
    def dims(self) -> tuple[str, str]:
        """The names of the row and column dimensions."""
        return ("latitude", "longitude") if self.latitude.ndim == 1 else ("y", "x")

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and columns."""
        return (len(self.latitude), len(self.longitude)) if self.latitude.ndim == 1 else self.latitude.shape

    def matches(self, other: "Mesh") -> bool:
        """Tell whether two meshes agree within 0.002 degrees. GRIB 1 rounds positions to a thousandth of one."""
        return self is other or (
            (self.dims, self.shape) == (other.dims, other.shape)
            and np.abs(self.latitude - other.latitude).max() < 2e-3
            and np.abs((self.longitude - other.longitude + 180) % 360 - 180).max() < 2e-3
        )

    @cached_property
    def rotation(self) -> tuple[Floats, Floats]:
        """The cosine and sine of `angle`, [row, column]. The mesh itself shows it if no formula gave it."""
        if self.angle is not None:
            return np.cos(self.angle), np.sin(self.angle)
        points = to_cartesian(self.latitude, self.longitude, 1.0)
        along = np.gradient(points, axis=1, edge_order=2 if self.shape[1] > 2 else 1) * (-1 if self.x_reversed else 1)
        east = to_cartesian(np.zeros(self.shape), self.longitude + 90, 1.0)
        angle = np.arctan2((along * np.cross(points, east)).sum(axis=-1), (along * east).sum(axis=-1))
        return np.cos(angle), np.sin(angle)


@dataclass(frozen=True, slots=True)
class Piece:
    """One variable of one member at one time, in SI units, on some levels or at the surface."""

    name: str
    read: Read
    mesh: Mesh
    path: Path
    time: datetime | None
    reference_time: datetime | None = None
    member: int | None = None
    vertical: str | None = None
    levels: tuple[float, ...] = (0.0,)
    period: timedelta | None = None  # of an accumulation that ends at `time`
    grid_relative: bool = False  # if it is a wind component, it follows the grid's axes
    hybrid: tuple[tuple[float, float], ...] = ()  # (a, b) in p = a + b ps, for each level
    mean_over: tuple[datetime | None, datetime | None] | None = None  # if it is a mean: from when to when, if stated


@dataclass
class Contents:
    """What a reader found in one file: its pieces, the names of what it left out, and how to close the file."""

    format: str
    pieces: list[Piece] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    close: Callable[[], None] | None = None


def combine_reads(formula: Callable[..., Any], *reads: Read) -> Read:
    """Return a `Read` that applies a formula to the values of others, level by level, and can be pickled."""
    return partial(_apply_formula, formula, reads)


def _apply_formula(formula: Callable[..., Floats], reads: tuple[Read, ...], level: int) -> Floats:
    return formula(*(read(level) for read in reads))


def convert_read(read: Read, conversion: tuple[float, float]) -> Read:
    """Return a `Read` that gives scale * value + offset, for `conversion` = (scale, offset)."""
    return read if conversion == (1.0, 0.0) else combine_reads(partial(_rescale, *conversion), read)


def _rescale(scale: float, offset: float, values: Floats) -> Floats:
    return scale * values + offset


def rotate_to_eastward(cosine: Floats, sine: Floats, u: Floats, v: Floats) -> Floats:
    """Compute the eastward wind from grid-relative u and v, and the angle from east to the grid's x axis."""
    return u * cosine - v * sine


def rotate_to_northward(cosine: Floats, sine: Floats, u: Floats, v: Floats) -> Floats:
    """Compute the northward wind from grid-relative u and v, and the angle from east to the grid's x axis."""
    return v * cosine + u * sine


def make_earth_relative(pieces: Iterable[Piece], left_out: list[str]) -> list[Piece]:
    """Rotate the winds that follow the grid to east and north, and pass the other pieces on.

    A component without its partner cannot be rotated, so it is dropped and named in `left_out`.
    """
    kept: list[Piece] = []
    waiting: dict[tuple[object, ...], list[Piece]] = {}
    for piece in pieces:
        if piece.grid_relative and piece.name in WIND_COMPONENTS and piece.mesh.latitude.ndim == 2:
            key = (piece.time, piece.reference_time, piece.member, piece.vertical, piece.levels)
            waiting.setdefault(key, []).append(piece)
        else:
            kept.append(piece)
    for group in waiting.values():
        for pair in WINDS:
            us, vs = ([piece for piece in group if piece.name == name] for name in pair)
            if len(us) != len(vs) or not all(u.mesh.matches(v.mesh) for u, v in zip(us, vs, strict=True)):
                left_out += [f"{piece.name} (along the grid, with no partner at its points)" for piece in us + vs]
                continue
            for u, v in zip(us, vs, strict=True):
                for piece, formula in ((u, rotate_to_eastward), (v, rotate_to_northward)):
                    read = combine_reads(partial(formula, *u.mesh.rotation), u.read, v.read)
                    kept.append(replace(piece, read=read, grid_relative=False))
    return kept


def add_model_pressure(pieces: list[Piece]) -> list[Piece]:
    """Add p = a + b ps wherever hybrid levels have their coefficients and a surface pressure."""
    surface = {(p.time, p.reference_time, p.member): p for p in pieces if p.name == "ps"}
    if any(piece.name == "p" and piece.vertical == MODEL_LEVEL for piece in pieces):
        return pieces
    added = {}
    for piece in pieces:
        key = (piece.time, piece.reference_time, piece.member)
        if piece.hybrid and key in surface and piece.mesh.matches(surface[key].mesh):
            read = partial(_hybrid_pressure, piece.hybrid, surface[key].read)
            added[key, piece.levels] = replace(piece, name="p", read=read)
    return [*pieces, *added.values()]


def _hybrid_pressure(coefficients: tuple[tuple[float, float], ...], ps: Read, level: int) -> Floats:
    a, b = coefficients[level]
    return a + b * ps(0)
