"""Pieces put together as one Dataset, whose values are read when they are used."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cycleda.base.errors import InputError, warn
from cycleda.gridded.lazy import Slabs, make_lazy_array
from cycleda.gridded.pieces import MODEL_LEVEL, PRESSURE, SIGMA, Mesh, Piece, Read
from cycleda.gridded.quantities import ATTRIBUTES, CONSTANT, mask_rain_codes
from cycleda.gridded.statistics import keep_one_statistic
from cycleda.grids.base import Floats
from cycleda.grids.fields import ATTRIBUTES as STATE_ATTRIBUTES

COORDINATES = {name: STATE_ATTRIBUTES[name] for name in ("latitude", "longitude", SIGMA)} | {
    "time": {"standard_name": "time"},
    "reference_time": {"standard_name": "forecast_reference_time"},
    "member": {"standard_name": "realization", "units": "1"},
    PRESSURE: {"standard_name": "air_pressure", "units": "Pa", "positive": "down"},
    MODEL_LEVEL: {"standard_name": "model_level_number", "units": "1"},
    "precip_period": {"long_name": "length of the accumulation that ends at the valid time"},
    "mean_start": {"long_name": "start of the period of the fields that are means"},
    "mean_end": {"long_name": "end of the period of the fields that are means"},
}
_MILLIMETRES = {"precip": 1.0, "precip_rate": 1 / 86400}  # 1 mm, and 1 mm a day


def assemble(pieces: list[Piece], source: str, left_out: list[str]) -> xr.Dataset:
    """Join pieces into a dataset that reads its values on demand, in the layout that `open_fields` describes.

    Args:
        pieces: At least one, with earth-relative winds.
        source: The files' name, for messages.
        left_out: Receives the fields that are dropped for lying on a rarer grid or kind of level.

    Raises:
        InputError: Files are on different grids, or fields cannot be told apart or given a time or member.
    """
    pieces = [_mask_codes(piece) for piece in keep_one_statistic(pieces, left_out)]
    pieces = _keep_main_level_type(_keep_latest_forecast(pieces, source), source, left_out)
    pieces, meshes = _keep_main_grid(pieces, source, left_out)
    mesh, moving = pieces[0].mesh, len({id(each) for each in meshes.values()}) > 1
    dated = [piece for piece in pieces if piece.name not in CONSTANT] or pieces
    axes: dict[str, list[Any]] = {"time": sorted({piece.time for piece in dated if piece.time}) or [None]}
    if len(members := {piece.member for piece in dated if piece.member is not None}) > 1:
        axes["member"] = sorted(members)
    if vertical := next((piece.vertical for piece in pieces if piece.vertical), None):
        axes[vertical] = sorted({level for piece in pieces if piece.vertical for level in piece.levels})
    positions = {dim: {label: index for index, label in enumerate(labels)} for dim, labels in axes.items()}

    named, periods = _group_by_name(pieces)
    variables = {}
    for name, group in named.items():
        attributes = dict(ATTRIBUTES[group[0].name])
        if group[0].name == "precip":
            attributes["cell_methods"] = "time: sum"
        elif group[0].mean_over:
            attributes["cell_methods"] = "time: mean"
        fixed = name in CONSTANT and not moving
        used = {"time": not fixed, "member": not fixed and any(piece.member is not None for piece in group)}
        dims = [dim for dim in axes if used.get(dim, group[0].vertical == dim)]
        slabs = _index_slabs(group[:1] if fixed else group, {dim: positions[dim] for dim in dims})
        shape = (*(len(axes[dim]) for dim in dims), *mesh.shape)
        variables[name] = xr.Variable((*dims, *mesh.dims), make_lazy_array(slabs, shape), attributes)

    times = axes.pop("time")
    coordinates: dict[str, tuple[Any, Any]] = {"time": ("time", _to_datetime64(times))}
    if starts := {piece.time: piece.reference_time for piece in _sort_oldest_first(dated) if piece.reference_time}:
        coordinates["reference_time"] = ("time", _to_datetime64([starts.get(time) for time in times]))
    if "precip" in named:
        coordinates["precip_period"] = ("time", np.array([periods.get(time) for time in times], "timedelta64[s]"))
    if means := {piece.time: piece.mean_over for piece in pieces if piece.mean_over}:
        for side, name in enumerate(("mean_start", "mean_end")):
            coordinates[name] = ("time", _to_datetime64([means.get(time, (None, None))[side] for time in times]))
    coordinates |= {
        dim: (dim, np.array(labels, float if dim in (PRESSURE, SIGMA) else int)) for dim, labels in axes.items()
    }
    for name in ("latitude", "longitude"):
        if moving:
            coordinates[name] = (("time", *mesh.dims), np.stack([getattr(meshes[time], name) for time in times]))
        else:
            coordinates[name] = (name if name in mesh.dims else mesh.dims, getattr(mesh, name))
    described = {name: (*given, dict(COORDINATES[name])) for name, given in coordinates.items()}
    return xr.Dataset(variables, described, {"Conventions": "CF-1.8", "grid": mesh.kind})


def _mask_codes(piece: Piece) -> Piece:
    if piece.name not in _MILLIMETRES:
        return piece
    return replace(piece, read=partial(_read_rain, piece.read, _MILLIMETRES[piece.name]))


def _read_rain(read: Read, millimetre: float, level: int) -> Floats:
    return mask_rain_codes(np.array(read(level)), millimetre)


def _to_datetime64(times: Sequence[datetime | None]) -> NDArray[np.datetime64]:
    """Nanoseconds, as xarray gives, unless the years lie beyond their reach."""
    return np.array(
        times, "datetime64[ns]" if all(1678 < time.year < 2262 for time in times if time) else "datetime64[s]"
    )


def _sort_oldest_first(pieces: list[Piece]) -> list[Piece]:
    return sorted(pieces, key=lambda piece: piece.reference_time or datetime.min)


def _keep_latest_forecast(pieces: list[Piece], source: str) -> list[Piece]:
    """Where forecasts overlap, keep the shortest. An accumulation over no time yields to one that holds something."""
    accumulated = {piece.time for piece in pieces if piece.name == "precip" and piece.period}
    pieces = [piece for piece in pieces if not (piece.period == timedelta(0) and piece.time in accumulated)]
    latest = {(piece.name, piece.time, piece.member): piece.reference_time for piece in _sort_oldest_first(pieces)}
    kept = [piece for piece in pieces if piece.reference_time in (None, latest[piece.name, piece.time, piece.member])]
    if sum(piece.name not in CONSTANT for piece in kept) < sum(piece.name not in CONSTANT for piece in pieces):
        warn(
            f"{source} holds several forecasts for the same time, and the shortest is used. "
            "To choose another, give its start as reference_time."
        )
    return kept


def _keep_main_level_type(pieces: list[Piece], source: str, left_out: list[str]) -> list[Piece]:
    counts: Counter[str] = Counter()
    for piece in pieces:
        if piece.vertical:
            counts[piece.vertical] += len(piece.levels)
    if len(counts) < 2:
        return pieces
    words = {PRESSURE: "pressure levels", MODEL_LEVEL: "model levels", SIGMA: "sigma levels"}
    main = counts.most_common(1)[0][0]
    left_out += [
        f"{piece.name} ({words[piece.vertical]})" for piece in pieces if piece.vertical and piece.vertical != main
    ]
    return [piece for piece in pieces if piece.vertical in (None, main)]


def _keep_main_grid(
    pieces: list[Piece], source: str, left_out: list[str]
) -> tuple[list[Piece], dict[datetime | None, Mesh]]:
    """The pieces on the commonest grid, and that grid at each time. Only a WRF nest may move."""
    distinct: list[Mesh] = []
    same: dict[int, Mesh] = {}
    for piece in pieces:
        if id(piece.mesh) not in same:
            same[id(piece.mesh)] = next((mesh for mesh in distinct if mesh.matches(piece.mesh)), piece.mesh)
            if same[id(piece.mesh)] is piece.mesh:
                distinct.append(piece.mesh)
    at_time = {piece.time: same[id(piece.mesh)] for piece in pieces}
    nest = all(mesh.may_move and (mesh.kind, mesh.shape) == (distinct[0].kind, distinct[0].shape) for mesh in distinct)
    if len(distinct) == 1 or (nest and all(same[id(piece.mesh)] is at_time[piece.time] for piece in pieces)):
        return pieces, at_time
    main = Counter(same[id(piece.mesh)] for piece in pieces).most_common(1)[0][0]
    kept = [piece for piece in pieces if same[id(piece.mesh)] is main]
    others = [piece for piece in pieces if same[id(piece.mesh)] is not main]
    if strangers := {piece.path for piece in others} - {piece.path for piece in kept}:
        raise InputError(f"{min(strangers)} is on another grid than {kept[0].path}. Open them separately.")
    left_out += [f"{piece.name} (another grid)" for piece in others]
    warn(
        f"{source} holds several grids, and {len(others)} fields on the rarer ones are left out. "
        "Split it by grid to read them."
    )
    return kept, {None: main}


def _group_by_name(pieces: list[Piece]) -> tuple[dict[str, list[Piece]], dict[datetime | None, timedelta]]:
    """The longest accumulation that ends at each time is precip. Shorter ones are named by their length."""
    longest: dict[datetime | None, timedelta] = {}
    for piece in pieces:
        if piece.name == "precip" and piece.period is not None:
            longest[piece.time] = max(piece.period, longest.get(piece.time, piece.period))
    named = defaultdict(list)
    for piece in sorted(pieces, key=lambda piece: list(ATTRIBUTES).index(piece.name)):
        name = piece.name
        if name == "precip" and piece.period and piece.period < longest[piece.time]:
            minutes = round(piece.period / timedelta(minutes=1))
            name += f"_{minutes}min" if minutes % 60 else f"_{minutes // 60}h"
        named[name].append(piece)
    return named, longest


def _index_slabs(group: list[Piece], positions: dict[str, dict[Any, int]]) -> Slabs:
    slabs: Slabs = {}
    for piece in group:
        if "member" in positions and piece.member is None:
            raise InputError(
                f"{piece.path}: some {piece.name} fields have a member number and some have none. "
                "Put the ensemble in a file of its own."
            )
        if "time" in positions and piece.time not in positions["time"]:
            raise InputError(f"{piece.path}: {piece.name} has no time, whereas other fields have. Give it one.")
        for index, level in enumerate(piece.levels):
            labels = {"time": piece.time, "member": piece.member}
            place = tuple(indices[labels.get(dim, level)] for dim, indices in positions.items())
            first, first_index = slabs.setdefault(place, (piece, index))
            if first is not piece and not np.allclose(
                first.read(first_index), piece.read(index), 1e-4, 0, equal_nan=True
            ):
                files = piece.path if piece.path == first.path else f"{first.path} and {piece.path}"
                raise InputError(
                    f"{files}: nothing tells apart two different {piece.name} fields for {piece.time}. "
                    "If they are members without numbers, open each from its own file and join them with xarray.concat."
                )
    return slabs
