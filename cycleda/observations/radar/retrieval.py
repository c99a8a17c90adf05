"""Reflectivity assimilated indirectly, as the water that it implies (Wang et al. 2013).

The members' equivalents may be computed before their mean is known. So screening adds an empty row for everything that
might be retrieved, and the comparison with the background fills those that apply and drops the rest.
"""

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.base import thermodynamics as air
from cycleda.grids.base import Floats
from cycleda.observations.errors import assign_errors
from cycleda.observations.operators.hofx import batches
from cycleda.observations.operators.precomputed import has_precomputed_hofx
from cycleda.observations.operators.profiles import Profiles
from cycleda.observations.radar import physics
from cycleda.observations.rows import Labels, Mask, Rows
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import NO_ECHO_DBZ, OK, RADAR

SOURCE_DBZ = "retrieved_from_dbz"

HUMID_DBZ, HUMIDITIES = (25.0, 40.0, 50.0), (0.85, 0.95, 1.0)
WATER_ERRORS = (5e-4, 1e-3)
TRACE_OF_WATER = 1e-5


def is_source(table: pd.DataFrame, settings: ObservationSettings) -> Mask:
    """Tell which rows are reflectivities that are not themselves assimilated."""
    if settings.radar.reflectivity == "direct":
        return np.full(len(table), False)
    return (table["variable"] == "reflectivity").to_numpy() & ~has_precomputed_hofx(table)


def add_placeholders(table: pd.DataFrame, settings: ObservationSettings) -> pd.DataFrame:
    """Append, once, rows without a value for what each good reflectivity may tell. They have its error."""
    if SOURCE_DBZ in table or not (chosen := is_source(table, settings)).any():
        return table
    echoes = table[chosen & (table["flag"] == OK).to_numpy()]
    echoes = echoes.assign(**{SOURCE_DBZ: echoes["value"]}).assign(value=np.nan, platform=RADAR)
    if settings.radar.no_echo == "never":
        echoes = echoes[echoes[SOURCE_DBZ] > NO_ECHO_DBZ]
    placeholders = [echoes.assign(variable=name) for name in physics.SPECIES]
    if settings.radar.humidity:
        placeholders.append(echoes[echoes[SOURCE_DBZ] >= HUMID_DBZ[0]].assign(variable="q"))
    return pd.concat([table, *placeholders], ignore_index=True)


@np.errstate(invalid="ignore")
def retrieve_hydrometeors(table: pd.DataFrame, background: xr.Dataset, settings: ObservationSettings) -> pd.DataFrame:
    """Fill the placeholders with the water and humidity that their echoes imply, and give them errors.

    Args:
        table: The rows, from `add_placeholders`.
        background: One state, which gives the temperature, the density and the cloud base.
        settings: The experiment's `observations` section.

    Returns:
        The table, less the placeholders that this model or place has no use for. Rows keep their index.
    """
    if SOURCE_DBZ not in table:
        return table
    value, error = (table[name].to_numpy(float, copy=True) for name in ("value", "error"))
    empty = np.isfinite(table[SOURCE_DBZ].to_numpy(float)) & np.isnan(value) & (table["flag"] == OK).to_numpy()
    rows, species = np.flatnonzero(empty), [name for name in physics.SPECIES if name in background.data_vars]
    dbz = np.minimum(table[SOURCE_DBZ].to_numpy(float), settings.radar.strongest_dbz)
    for batch in batches(background, table.iloc[rows]) if "qr" in species else ():
        where, at = rows[batch.rows], batch.profiles
        if (name := batch.operator.fields[0]) == "q":
            found = _retrieve_humidity(table[SOURCE_DBZ].to_numpy(float)[where], at)
            error[where] = np.maximum(1e-3, 0.2 * found)
        else:
            found = _retrieve_species(name, dbz[where], at, species)
            error[where] = np.clip(error[where] * found * np.log(10) / (10 * physics.EXPONENT), *WATER_ERRORS)
        value[where] = np.where(batch.operator.can_simulate(at) & batch.columns.inside(), found, np.nan)
    filled = rows[np.isfinite(value[rows])]
    error[filled] = assign_errors(Rows.of(table.assign(value=value, error=error).iloc[filled]), settings)
    return table.assign(value=value, error=error)[~empty | np.isfinite(value)]


def find_unneeded(table: pd.DataFrame, equivalents: Floats, settings: ObservationSettings) -> Mask:
    """Mark humidity that would dry the background [member, row], and "no echo" where it has nothing to remove."""
    variable, value = Labels.of(table["variable"]), table["value"].to_numpy()
    derived = np.isfinite(table[SOURCE_DBZ].to_numpy(float)) if SOURCE_DBZ in table else np.full(len(table), False)
    water, echo = derived & variable.among(physics.SPECIES), variable.among(("reflectivity",))
    drying = derived & ~water & (value <= equivalents.mean(axis=0))
    if settings.radar.no_echo == "everywhere":
        return drying
    most = equivalents.max(axis=0)
    agreed = (most <= np.where(water, TRACE_OF_WATER, NO_ECHO_DBZ)) | (echo & (settings.radar.no_echo == "never"))
    return drying | (agreed & ((water & (value == 0)) | (echo & (value <= NO_ECHO_DBZ))))


def _retrieve_species(name: str, dbz: Floats, at: Profiles, species: list[str]) -> Floats:
    """An echo says nothing of a species that cannot exist at its temperature. "No echo" rules out all of them."""
    t, q = at.read_points("t", "q").values()
    found = physics.retrieve_water(dbz, t, physics.density(t, q, at.local_pressure), species)[name]
    return np.where((found > 0) | (dbz <= NO_ECHO_DBZ), found, np.nan)


def _retrieve_humidity(dbz: Floats, at: Profiles) -> Floats:
    share = np.array(HUMIDITIES)[np.searchsorted(HUMID_DBZ[1:], dbz, side="right")]
    saturated = air.specific_humidity(air.saturation_vapour_pressure(at.read_points("t")["t"]), at.local_pressure)
    return np.where(at.height >= _cloud_base(at), share * saturated, np.nan)


def _cloud_base(at: Profiles) -> Floats:
    """125 m over the ground for each kelvin of the lowest level's dewpoint depression, from 500 to 3,000 m."""
    vapour = air.vapour_pressure(np.maximum(at.lowest("q"), 1e-9), at.columns["ps"] * at.on_lowest_level(at.sigma))
    logarithm = np.log(vapour / air.saturation_vapour_pressure(air.ZERO_CELSIUS))
    dewpoint = air.ZERO_CELSIUS + 243.5 * logarithm / (17.67 - logarithm)
    return at.columns["orography"] + np.clip(125 * (at.lowest("t") - dewpoint), 500, 3000)
