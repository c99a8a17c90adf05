"""From a volume's gates to rows of the observation table."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from cycleda.observations.radar import boxes, cleaning
from cycleda.observations.radar.settings import VolumeOptions
from cycleda.observations.radar.unfolding import unfold_velocities
from cycleda.observations.radar.volume import NO_ECHO, Sweep, Volume, beside
from cycleda.observations.readers.base import join_tables

NEAREST_M = 2000.0
STEEPEST_DEGREES = 60.0

Warn = Callable[[str], None]


def volume_rows(volume: Volume, options: VolumeOptions, warn: Warn) -> pd.DataFrame:
    volume = prepare_volume(volume, options, warn)
    makers = {"reflectivity": boxes.reflectivity_rows, "velocity": boxes.velocity_rows}
    return join_tables([make(volume, options) for quantity, make in makers.items() if volume.of(quantity)])


def prepare_volume(volume: Volume, options: VolumeOptions, warn: Warn) -> Volume:
    """Completed from the options, cut to their range, cleaned and unfolded."""
    for quantity in ("reflectivity", "velocity"):
        if not volume.of(quantity):
            warn(
                f"it has no {quantity}. If another file holds it, read both together, as with * in the path. "
                f"If one of {', '.join(volume.fields) or 'its fields'} is it, set radar.{quantity}_field."
            )
    near = [sweep.within(NEAREST_M, 1e3 * options.range_km) for sweep in volume.sweeps]
    usable = tuple(sweep for sweep in near if min(sweep.values.shape) > 1 and abs(sweep.elevation) <= STEEPEST_DEGREES)
    volume = replace(_sited(volume, options, warn), sweeps=usable)
    echoes = _with_blanks_read(volume.of("reflectivity"), options, warn)
    winds = _with_nyquist(volume.of("velocity"), options, warn)
    if options.clean:
        echoes, winds = _cleaned(echoes, winds, volume.of("correlation"))
    return replace(volume, sweeps=(*echoes, *(unfold_velocities(winds) if options.unfold else winds)))


def _sited(volume: Volume, options: VolumeOptions, warn: Warn) -> Volume:
    (latitude, longitude, height), name = volume.site, volume.name
    if site := options.site:
        height = height if site.height_m is None else site.height_m
        latitude, longitude, name = site.latitude, site.longitude, site.name or name
    elif not (abs(latitude) <= 90 and abs(longitude) <= 360 and (latitude or longitude)):
        latitude = longitude = np.nan
    if not np.isfinite([latitude, height]).all():
        warn(
            f"it does not give the radar's {'height' if np.isfinite(latitude) else 'position'}, so its values cannot "
            "be placed. Set radar.site to {latitude: ..., longitude: ..., height_m: ...}."
        )
    return replace(volume, name=name, site=(latitude, longitude, height))


def _with_blanks_read(echoes: list[Sweep], options: VolumeOptions, warn: Warn) -> list[Sweep]:
    if options.blank_gates is None and not all(sweep.tells_no_echo for sweep in echoes):
        warn(
            'it does not tell "no echo" from "missing", so its blank gates will not remove rain. '
            "Set radar.blank_gates to no_echo if they should, or to missing."
        )
    if options.blank_gates != "no_echo":
        return echoes
    return [
        sweep if sweep.tells_no_echo else replace(sweep, values=np.where(np.isnan(sweep.values), NO_ECHO, sweep.values))
        for sweep in echoes
    ]


def _with_nyquist(winds: list[Sweep], options: VolumeOptions, warn: Warn) -> list[Sweep]:
    """If anything is folded, the highest speed is the Nyquist velocity. If nothing is, taking it so does no harm."""
    if options.nyquist_velocity:
        return [replace(sweep, nyquist=options.nyquist_velocity) for sweep in winds]
    speeds = [float(np.abs(np.nan_to_num(sweep.values)).max()) for sweep in winds]
    lacking = [not sweep.nyquist > 0 for sweep in winds]
    highest = max([1.0, *(speed for speed, lacks in zip(speeds, lacking, strict=True) if lacks)])
    if options.unfold and any(lacks and not sweep.unfolded for sweep, lacks in zip(winds, lacking, strict=True)):
        warn(
            f"it does not give the Nyquist velocity, so its highest speed, {highest:.1f} m/s, was taken for it. "
            "Set radar.nyquist_velocity."
        )
    return [
        replace(sweep, nyquist=highest)
        if lacks
        else replace(sweep, unfolded=sweep.unfolded or speed > 1.5 * sweep.nyquist)
        for sweep, speed, lacks in zip(winds, speeds, lacking, strict=True)
    ]


def _cleaned(echoes: list[Sweep], winds: list[Sweep], correlations: list[Sweep]) -> tuple[list[Sweep], list[Sweep]]:
    """A velocity needs an echo that is weather, as far as reflectivity was measured on its cone."""
    echoes = [echo.without(cleaning.clutter(echo, beside(echo, winds), beside(echo, correlations))) for echo in echoes]
    echoes = [echo.without(cleaning.speckle(echo)) for echo in echoes]
    weather = [replace(echo, values=np.isfinite(echo.values).astype(np.float32)) for echo in echoes]
    winds = [wind.without((beside(wind, weather) == 0) | cleaning.noise(wind)) for wind in winds]
    return echoes, [wind.without(cleaning.speckle(wind)) for wind in winds]
