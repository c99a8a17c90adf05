"""From a volume's gates to rows of the observation table."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from cycleda.observations.radar import superobs
from cycleda.observations.radar.cleaning import find_clutter, find_noise, find_speckle
from cycleda.observations.radar.settings import VolumeOptions
from cycleda.observations.radar.unfolding import unfold_velocities
from cycleda.observations.radar.volume import NO_ECHO, Sweep, Volume, sample_cone
from cycleda.observations.readers.base import join_tables

MIN_RANGE_M = 2000.0
MAX_ELEVATION = 60.0

Warn = Callable[[str], None]


def superob_volume(volume: Volume, options: VolumeOptions, warn: Warn) -> pd.DataFrame:
    """Prepare a volume, and return its superobs of reflectivity and radial velocity as an observation table."""
    volume = prepare_volume(volume, options, warn)
    makers = {"reflectivity": superobs.superob_reflectivity, "velocity": superobs.superob_velocity}
    return join_tables([make(volume, options) for quantity, make in makers.items() if volume.of(quantity)])


def prepare_volume(volume: Volume, options: VolumeOptions, warn: Warn) -> Volume:
    """Complete a volume from the options, cut it to their range, clean it and unfold its velocities.

    Args:
        volume: As it was read.
        options: The source's `radar` section.
        warn: Called with a message for each thing that the file does not say and the options should.

    Returns:
        A volume with only its sweeps of reflectivity and velocity.
    """
    for quantity in ("reflectivity", "velocity"):
        if not volume.of(quantity):
            warn(
                f"it has no {quantity}. If another file holds it, read both together, as with * in the path. "
                f"If one of {', '.join(volume.fields) or 'its fields'} is it, set radar.{quantity}_field."
            )
    volume = replace(_resolve_site(volume, options, warn), sweeps=select_usable_sweeps(volume, options))
    echoes = _interpret_blanks(volume.of("reflectivity"), options, warn)
    winds = _resolve_nyquist(volume.of("velocity"), options, warn)
    if options.clean:
        echoes, winds = _clean(echoes, winds, volume.of("correlation"))
    return replace(volume, sweeps=(*echoes, *(unfold_velocities(winds) if options.unfold else winds)))


def select_usable_sweeps(volume: Volume, options: VolumeOptions) -> tuple[Sweep, ...]:
    """Cut the sweeps to the options' range, and return those that still have gates and are not too steep."""
    near = [sweep.within(MIN_RANGE_M, 1e3 * options.range_km) for sweep in volume.sweeps]
    return tuple(sweep for sweep in near if min(sweep.values.shape) > 1 and abs(sweep.elevation) <= MAX_ELEVATION)


def _resolve_site(volume: Volume, options: VolumeOptions, warn: Warn) -> Volume:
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


def _interpret_blanks(echoes: list[Sweep], options: VolumeOptions, warn: Warn) -> list[Sweep]:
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


def _resolve_nyquist(winds: list[Sweep], options: VolumeOptions, warn: Warn) -> list[Sweep]:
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


def _clean(echoes: list[Sweep], winds: list[Sweep], correlations: list[Sweep]) -> tuple[list[Sweep], list[Sweep]]:
    """A velocity needs an echo that is weather, as far as reflectivity was measured on its cone."""
    echoes = [
        echo.without(find_clutter(echo, sample_cone(echo, winds), sample_cone(echo, correlations))) for echo in echoes
    ]
    echoes = [echo.without(find_speckle(echo)) for echo in echoes]
    weather = [replace(echo, values=np.isfinite(echo.values).astype(np.float32)) for echo in echoes]
    winds = [wind.without((sample_cone(wind, weather) == 0) | find_noise(wind)) for wind in winds]
    return echoes, [wind.without(find_speckle(wind)) for wind in winds]
