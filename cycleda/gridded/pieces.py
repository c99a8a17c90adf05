"""What every reader gives: a list of pieces that say what they are, and read their values only when asked."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from cycleda.gridded.quantities import WINDS
from cycleda.grids.base import Floats, to_cartesian

Read = Callable[[int], Floats]  # from the index of a level to values as [row, column]

PRESSURE, MODEL_LEVEL, SIGMA = "pressure", "model_level", "level"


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
        return ("latitude", "longitude") if self.latitude.ndim == 1 else ("y", "x")

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.latitude), len(self.longitude)) if self.latitude.ndim == 1 else self.latitude.shape

    def matches(self, other: "Mesh") -> bool:
        """GRIB 1 rounds positions to a thousandth of a degree."""
        return self is other or (
            (self.dims, self.shape) == (other.dims, other.shape)
            and np.abs(self.latitude - other.latitude).max() < 2e-3
            and np.abs((self.longitude - other.longitude + 180) % 360 - 180).max() < 2e-3
        )

    @cached_property
    def turning(self) -> tuple[Floats, Floats]:
        """The cosine and sine of the angle, which the mesh itself shows if no formula gave it."""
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
    along_grid: bool = False  # a wind component that follows the grid's axes
    hybrid: tuple[tuple[float, float], ...] = ()  # (a, b) in p = a + b ps, for each level


@dataclass
class Contents:
    format: str
    pieces: list[Piece] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    close: Callable[[], None] | None = None


def computed(formula: Callable[..., Any], *reads: Read) -> Read:
    """A formula applied to the values of other pieces, level by level."""
    return partial(_computed, formula, reads)


def _computed(formula: Callable[..., Floats], reads: tuple[Read, ...], level: int) -> Floats:
    return formula(*(read(level) for read in reads))


def in_si(read: Read, conversion: tuple[float, float]) -> Read:
    return read if conversion == (1.0, 0.0) else computed(partial(_linear, *conversion), read)


def _linear(scale: float, offset: float, values: Floats) -> Floats:
    return scale * values + offset


def eastward(cosine: Floats, sine: Floats, u: Floats, v: Floats) -> Floats:
    return u * cosine - v * sine


def northward(cosine: Floats, sine: Floats, u: Floats, v: Floats) -> Floats:
    return v * cosine + u * sine


def earth_relative(pieces: Iterable[Piece], left_out: list[str]) -> list[Piece]:
    """Turn the winds that follow the grid. A component without its partner cannot be turned, and is left out."""
    kept: list[Piece] = []
    waiting: dict[tuple[object, ...], list[Piece]] = {}
    for piece in pieces:
        if piece.along_grid and piece.mesh.latitude.ndim == 2:
            waiting.setdefault(
                (piece.time, piece.reference_time, piece.member, piece.vertical, piece.levels), []
            ).append(piece)
        else:
            kept.append(piece)
    for group in waiting.values():
        for pair in WINDS:
            us, vs = ([piece for piece in group if piece.name == name] for name in pair)
            if len(us) != len(vs) or not all(u.mesh.matches(v.mesh) for u, v in zip(us, vs, strict=True)):
                left_out += [f"{piece.name} (along the grid, with no partner at its points)" for piece in us + vs]
                continue
            for u, v in zip(us, vs, strict=True):
                for piece, formula in ((u, eastward), (v, northward)):
                    read = computed(partial(formula, *u.mesh.turning), u.read, v.read)
                    kept.append(replace(piece, read=read, along_grid=False))
    return kept


def with_model_pressure(pieces: list[Piece]) -> list[Piece]:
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
