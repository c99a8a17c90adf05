"""Unfolding: a radar knows a velocity only to a multiple of twice its Nyquist velocity.

Within a patch of echo, continuity settles the multiples but for a common one. That one comes from a wind profile, which
is fitted to the folded velocities of the whole volume, so no sounding or background is needed.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from cycleda.grids.base import Floats
from cycleda.observations.radar.beam import locate_gates
from cycleda.observations.radar.volume import Sweep
from cycleda.observations.rows import Index, Mask

MAX_WIND_M_S = 70.0
MAX_MISFIT = 0.35  # of a fold: a patch that is further from the profile than this is left out

_BANDS = 4
_MIN_CONTACTS = 3
_LAYER_M, _LAYERS = 500.0, 36
_MAX_SAMPLES = 300
_MAX_ELEVATION = 20.0
_SHEAR_COST, _SPEED_COST = 0.02, 0.001  # per m/s, beside a layer's fit, which is at best 1


def unfold_velocities(sweeps: list[Sweep]) -> list[Sweep]:
    """Unfold a volume's sweeps of velocity. A patch that does not fit the wind profile becomes "missing"."""
    if all(sweep.unfolded for sweep in sweeps):
        return sweeps
    profile = fit_wind_profile(sweeps)
    return [sweep if sweep.unfolded else _unfold_sweep(sweep, profile) for sweep in sweeps]


def fit_wind_profile(sweeps: list[Sweep]) -> Floats:
    """Fit a wind to each layer over the antenna, maximising the mean of cos(pi (observed - fitted) / Nyquist).

    Folding does not change that. Where echoes cover few directions several winds fit alike, so shear and speed have a
    cost, and the best path through the layers is found by dynamic programming.

    Returns:
        u and v in m/s as [component, layer], for layers of 500 m from the antenna up.
    """
    usable = [sweep for sweep in sweeps if sweep.elevation <= _MAX_ELEVATION] or sweeps
    layer, east, north, phase = np.concatenate([_sample_gates(sweep) for sweep in usable], axis=1)
    step = np.clip(min(sweep.nyquist for sweep in usable) / 4, 1, 2)
    winds = step * np.arange(-(MAX_WIND_M_S // step), MAX_WIND_M_S // step + 1)
    shear, costs = _SHEAR_COST * np.abs(winds[:, None] - winds), []
    cost = np.zeros((len(winds), len(winds)))
    for number in range(_LAYERS):
        cost = (cost[:, :, None] + shear[:, None, :]).min(axis=0)
        cost = (cost[:, :, None] + shear[:, None, :]).min(axis=0)
        if len(rows := np.flatnonzero(layer == number)):
            rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MAX_SAMPLES)).astype(np.intp)]
            by_u, by_v = (np.exp(-1j * np.outer(winds, part[rows])) for part in (east, north))
            fit = ((by_u * np.exp(1j * phase[rows])) @ by_v.T).real / _MAX_SAMPLES
            cost = cost - fit + _SPEED_COST * len(rows) / _MAX_SAMPLES * np.hypot(winds[:, None], winds)
        costs.append(cost)
    profile, onward = np.empty((2, _LAYERS)), np.zeros_like(cost)
    for number in reversed(range(_LAYERS)):
        u, v = np.unravel_index(np.argmin(costs[number] + onward), cost.shape)
        profile[:, number], onward = (winds[u], winds[v]), shear[u][:, None] + shear[v]
    return profile


def _sample_gates(sweep: Sweep) -> Floats:
    """Of some gates: the layer, the phase that 1 m/s of u and of v would give, and the phase observed."""
    ray, gate = (axis[::7] for axis in np.nonzero(np.isfinite(sweep.values)))
    azimuth, scale = np.radians(sweep.azimuth[ray]), np.pi / sweep.nyquist
    layer, level = locate_gates(sweep.range, sweep.elevation)[1][gate] // _LAYER_M, np.cos(np.radians(sweep.elevation))
    parts = level * np.sin(azimuth), level * np.cos(azimuth), sweep.values[ray, gate]
    return np.stack([np.maximum(layer, 0), *(scale * part for part in parts)])


def _unfold_sweep(sweep: Sweep, profile: Floats) -> Sweep:
    known, interval = np.isfinite(sweep.values), 2 * sweep.nyquist
    if not known.any():
        return sweep
    folds, patch = _unfold_patches(sweep.values / interval, sweep.joins_next())
    rise, azimuth = locate_gates(sweep.range, sweep.elevation)[1], np.radians(sweep.azimuth)
    u, v = (np.interp(rise, _LAYER_M * (np.arange(_LAYERS) + 0.5), part) for part in profile)
    fitted = np.cos(np.radians(sweep.elevation)) * (np.outer(np.sin(azimuth), u) + np.outer(np.cos(azimuth), v))
    short = np.bincount(patch, fitted[known] / interval - folds) / np.maximum(np.bincount(patch), 1)
    shift = np.where(np.abs(short - np.round(short)) > MAX_MISFIT, np.nan, np.round(short))
    values = np.full(known.shape, np.nan, np.float32)
    values[known] = interval * (folds + shift[patch])
    return replace(sweep, values=values, unfolded=True)


def _unfold_patches(turns: Floats, joined: Mask) -> tuple[Floats, Index]:
    """For the known gates: velocities, in folds, that are continuous within each patch, and the patches' numbers.

    Regions of like velocity hold no fold. In each round, every region joins the neighbour with the best border.
    """
    known = np.isfinite(turns)
    band, region, count = np.clip(np.floor((turns + 0.5) * _BANDS), 0, _BANDS - 1), np.zeros(turns.shape, np.intp), 0
    for number in range(_BANDS):
        labels, found = ndimage.label(band == number)
        region, count = np.where(labels > 0, labels + (count - 1), region), count + found
    gate = np.where(known, np.cumsum(known).reshape(known.shape) - 1, -1)
    one = np.concatenate([gate[:, :-1].ravel(), gate[joined].ravel()])
    other = np.concatenate([gate[:, 1:].ravel(), np.roll(gate, -1, axis=0)[joined].ravel()])
    both = (one >= 0) & (other >= 0)
    one, other, value, patch = one[both], other[both], turns[known].astype(float), region[known]
    while (apart := patch[one] != patch[other]).any():
        one, other = one[apart], other[apart]
        low, high, jump = _find_best_borders(patch[one], patch[other], value[one] - value[other], count)
        if not len(low):
            break
        merged, shift = _merge_regions(low, high, jump, count)
        value, patch = value + shift[patch], merged[patch]
    return value, patch


def _find_best_borders(one: Index, other: Index, step: Floats, count: int) -> tuple[Index, Index, Floats]:
    """Each region's longest clear border, and the folds to add across it. No two rank alike, so they form no loop."""
    keys, border = np.unique(np.minimum(one, other) * count + np.maximum(one, other), return_inverse=True)
    contacts = np.bincount(border)
    mean = np.bincount(border, np.where(one < other, step, -step)) / contacts
    doubt = np.abs(mean - np.round(mean))
    clear = np.flatnonzero((contacts >= _MIN_CONTACTS) & (doubt < MAX_MISFIT))
    clear = clear[np.argsort(-(contacts * (0.5 - doubt))[clear], kind="stable")]
    ends = np.column_stack(np.divmod(keys[clear], count))
    best = np.unique(np.unique(ends.ravel(), return_index=True)[1] // 2)
    return ends[best, 0], ends[best, 1], np.round(mean[clear[best]])


def _merge_regions(low: Index, high: Index, jump: Floats, count: int) -> tuple[Index, Floats]:
    """Each region's tree, and shifts such that shift[high] - shift[low] = jump, spread outward from a root in each."""
    tree = connected_components(sparse.coo_array((np.ones(len(low)), (low, high)), (count, count)), directed=False)[1]
    shift = np.full(count, np.nan)
    shift[np.unique(tree, return_index=True)[1]] = 0
    while len(low):
        forward, backward = np.isfinite(shift[low]), np.isfinite(shift[high])
        shift[high[forward]], shift[low[backward]] = (shift[low] + jump)[forward], (shift[high] - jump)[backward]
        low, high, jump = (part[~forward & ~backward] for part in (low, high, jump))
    return tree.astype(np.intp), shift
