"""The observation operator of brightness temperatures, for every registered sensor."""

from collections.abc import Iterator
from datetime import datetime

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.grids.base import Floats
from cycleda.observations.operators.base import ObservationOperator
from cycleda.observations.operators.hofx import batches
from cycleda.observations.operators.profiles import Profiles
from cycleda.observations.rows import Index, Labels, Mask, split
from cycleda.observations.satellite import screening
from cycleda.observations.satellite.layers import Layering
from cycleda.observations.satellite.rows import COLUMNS, VARIABLE, is_radiance, read_numbers
from cycleda.observations.satellite.sensor import SENSORS, Scene, Sensor
from cycleda.observations.satellite.surface import is_open_sea
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import OK, VERTICAL_WIDTH

_AIR_MASSES = {"t_1000_300": (3e4, 1e5), "t_200_50": (5e3, 2e4)}  # Pa
_DESCRIPTION = ("surface_transmittance", "share_above_top", VERTICAL_WIDTH, *_AIR_MASSES)


class BrightnessTemperature(ObservationOperator):
    """What a sensor sees of the model's column under a clear sky, along a path that does not leave that column."""

    def read_metadata(self, table: pd.DataFrame) -> dict[str, Floats]:
        """The sensor becomes its place in the registry. It is NaN where the sensor or its channel is unknown."""
        labels, channel = Labels.of(table["sensor"]), read_numbers(table, "channel")
        zenith, sensor = np.abs(read_numbers(table, "zenith")), np.full(len(table), np.nan)
        for place, name in enumerate(SENSORS.names()):
            if name in labels.names:
                sensor[labels.among((name,)) & np.isin(channel, list(SENSORS[name].errors))] = place
        satellite, longitude = np.nan_to_num(read_numbers(table, "satellite")), read_numbers(table, "longitude")
        zenith = np.where(zenith <= screening.MAX_ZENITH, zenith, np.nan)
        return {"sensor": sensor, "satellite": satellite, "channel": channel, "zenith": zenith, "longitude": longitude}

    def simulate(self, at: Profiles) -> Floats:
        values = np.empty(at.columns["ps"].shape)
        for rows, sensor, channel, scene in _split_into_scenes(at, Layering.of(at.levels)):
            values[..., rows] = sensor.simulate(channel, scene).reshape(*values.shape[:-1], -1)
        return values

    def jacobian(self, at: Profiles) -> dict[str, Floats]:
        layering = Layering.of(at.levels)
        slopes: dict[str, Floats] = {name: np.empty(at.columns[name].shape) for name in self.fields}
        for rows, sensor, channel, scene in _split_into_scenes(at, layering):
            for name, slope in layering.to_levels(sensor.differentiate(channel, scene)).items():
                slopes[name][..., rows] = slope
        return slopes

    def localization_pressure(self, at: Profiles) -> Floats:
        """The peak of each spot's own weighting function, -d(transmittance) / d(ln p), within the model's air."""
        return _describe(at)["peak"]

    def can_simulate(self, at: Profiles) -> Mask:
        return np.full(len(at.latitude), True)

    def assign_errors(self, table: pd.DataFrame, settings: ObservationSettings) -> Floats:
        return screening.assign_errors(table, settings)

    def screen(self, table: pd.DataFrame, good: Mask, time: datetime, settings: ObservationSettings) -> dict[str, Mask]:
        return screening.screen_spots(table, good, time, settings)

    def check(self, table: pd.DataFrame, equivalents: Floats, settings: ObservationSettings) -> dict[str, Mask]:
        return screening.check_departures(table, equivalents, settings)

    def derive(self, table: pd.DataFrame, state: xr.Dataset | None, settings: ObservationSettings) -> pd.DataFrame:
        """Add the columns that say how each good row sees the background, for its checks, bias and localization."""
        if state is None or set(_DESCRIPTION) <= set(table):
            return table
        if not len(rows := np.flatnonzero(is_radiance(table) & (table["flag"] == OK).to_numpy(bool))):
            return table
        columns = {name: np.full(len(table), np.nan) for name in _DESCRIPTION}
        for batch in batches(state, table.iloc[rows], {VARIABLE: self}):
            described = _describe(batch.profiles)
            for name, column in columns.items():
                column[rows[batch.rows]] = described[name]
        return table.assign(**columns)


def _split_into_scenes(at: Profiles, layering: Layering) -> Iterator[tuple[Index, Sensor, int, Scene]]:
    """One scene for each channel, whose profiles are the rows of each member in turn."""
    given, names = at.metadata, SENSORS.names()
    open_sea = is_open_sea(at.latitude, given["longitude"])
    for rows in split((len(names) * given["channel"] + given["sensor"]).astype(np.intp)):
        ps = at.columns["ps"][..., rows].astype(float).ravel()
        t, q = (np.moveaxis(at.columns[name][..., rows], -2, -1).reshape(len(ps), -1) for name in ("t", "q"))
        view = (np.resize(part[rows], len(ps)) for part in (given["zenith"], open_sea, given["satellite"]))
        scene = Scene._make([*layering.to_layers(ps, t.astype(float), q.astype(float)), *view])
        yield rows, SENSORS[names[int(given["sensor"][rows[0]])]], int(given["channel"][rows[0]]), scene


def _describe(at: Profiles) -> dict[str, Floats]:
    """The columns of `_DESCRIPTION`, and the weighting function's peak in Pa, for one state."""
    layering = Layering.of(at.levels)
    found: dict[str, Floats] = {name: np.empty(len(at.latitude)) for name in (*_DESCRIPTION, "peak")}
    for rows, sensor, channel, scene in _split_into_scenes(at, layering):
        transmittance, ln_p = sensor.differentiate(channel, scene).transmittance, np.log(scene.pressure_bounds)
        share, middle = np.maximum(-np.diff(transmittance), 1e-30), (ln_p[:, 1:] + ln_p[:, :-1]) / 2
        peak = layering.added + np.argmax((share / np.diff(ln_p))[:, layering.added :], axis=1)
        variance = np.average((middle - np.average(middle, 1, share)[:, None]) ** 2, 1, share)
        found["peak"][rows] = np.exp(middle[np.arange(len(rows)), peak])
        found[VERTICAL_WIDTH][rows] = np.sqrt(variance)
        found["surface_transmittance"][rows] = transmittance[:, -1]
        found["share_above_top"][rows] = 1 - transmittance[:, layering.added]
        for name, limits in _AIR_MASSES.items():
            found[name][rows] = np.average(scene.t, 1, np.diff(np.clip(ln_p, *np.log(limits))) + 1e-30)
    return found


BRIGHTNESS_TEMPERATURE = BrightnessTemperature(
    "K",
    ("t", "q", "ps"),
    screening.BOUNDS,
    table_columns=COLUMNS,
    flags=screening.FLAGS,
    generic_checks=False,
    screens_itself=True,
)
