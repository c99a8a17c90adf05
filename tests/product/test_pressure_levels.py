import numpy as np
import pytest
import xarray as xr
from pytest import approx

from cycleda import open_fields
from cycleda.base.thermodynamics import DRY_GAS_CONSTANT, GRAVITY
from cycleda.gridded.vertical import to_pressure_levels
from cycleda.grids.levels import Levels
from cycleda.product import pressure_levels
from cycleda.product.pressure_levels import interpolate_state, spread_on_pressure_levels

PRESSURES = np.array([92500.0, 85000, 50000, 10000, 5000])
SIGMA = Levels(np.zeros(4), np.array([0.06, 0.3, 0.7, 0.95]))
HYBRID = Levels(np.array([6e3, 2e4, 1e4, 0]), np.array([0, 0.1, 0.6, 0.95]))
PS, GROUND = np.array([[1e5, 9.3e4, 9e4], [8.5e4, 7e4, 1.02e5]]), np.array([[0, 600, 900], [1400, 3000, -20.0]])


def state(levels, ps=PS, wind=0.0):
    """Its virtual temperature is linear in ln p, so the hydrostatic equation has a closed form."""
    log_p, dims = np.log(levels.pressure(ps) / 1e5), ("level", "y", "x")
    fields = {"u": wind - 10 * log_p, "v": 0 * log_p + 3, "t": 290 + 25 * log_p, "q": 0 * log_p - 1e-9}
    return xr.Dataset(
        {name: (dims, values) for name, values in fields.items()} | {"ps": (dims[1:], ps)},
        levels.coordinates() | {"orography": (dims[1:], GROUND)},
    )


@pytest.mark.parametrize("levels", [SIGMA, HYBRID], ids=["sigma", "hybrid"])
def test_closed_forms_and_masks(levels, monkeypatch):
    monkeypatch.setattr(pressure_levels, "_CHUNK_COLUMNS", 4)
    fields, wanted = interpolate_state(state(levels), PRESSURES), PRESSURES[:, None, None]
    inside = (wanted <= PS) & (wanted >= levels.pressure(PS)[0])
    assert inside[1, 1, 0] and not inside[0, 0, 2] and inside[4].sum() == (1 if levels is SIGMA else 0)
    for name in "uvtzq":
        assert (np.isfinite(fields[name]) == inside).all()
    log_p, log_ps = np.log(wanted / 1e5) + 0 * PS, np.log(PS / 1e5)
    height = GROUND + DRY_GAS_CONSTANT / GRAVITY * (290 * (log_ps - log_p) + 12.5 * (log_ps**2 - log_p**2))
    between = inside & (wanted <= levels.pressure(PS)[-1])
    assert fields["u"][between] == approx(-10 * log_p[between])
    assert fields["t"][between] == approx(290 + 25 * log_p[between])
    assert fields["z"][inside] == approx(height[inside], abs=1.5)  # below the lowest level it is 6.5 K/km
    assert fields["z"][1, 1, 0] == approx(1400) and (fields["q"][inside] == 0).all()


def test_the_spread_is_of_the_interpolated_members_and_has_the_means_mask():
    members = [state(HYBRID, PS + change, wind) for change, wind in ((-900, 1), (0, 2), (900, 6))]
    spread = spread_on_pressure_levels(iter(members), members[1], PRESSURES)
    assert spread["u"][2] == approx(np.std([1, 2, 6], ddof=1))
    assert spread["t"][2] == approx(0, abs=1e-9)  # though on the model's levels it is not
    assert spread["z"][2, 0, 0] == approx(DRY_GAS_CONSTANT / GRAVITY * 290 * 900 / 1e5, rel=0.01)
    assert np.isnan(interpolate_state(members[0], PRESSURES)["u"][0, 0, 1]) and spread["u"][0, 0, 1] > 0
    assert (np.isnan(spread["z"]) == np.isnan(interpolate_state(members[1], PRESSURES)["z"])).all()


def test_heights_against_wrfs_own_geopotential(sample_data):
    wrf = open_fields(sample_data / "wrf_runs/bob1991/wrfout_d01_1991-08-19_12.nc").isel(time=0).load()
    down = wrf.isel(model_level=slice(None, None, -1))
    b, a = np.transpose([np.polyfit(wrf.ps.values.ravel(), level.ravel(), 1) for level in down.p.values])
    ours = down[["u", "v", "t", "q", "ps", "orography"]].drop_vars("model_level").rename(model_level="level")
    fields = interpolate_state(ours.assign_coords(Levels(a, b).coordinates()), PRESSURES[:3])
    theirs = to_pressure_levels(wrf, PRESSURES[:3])
    for name, most in {"z": 4, "t": 0.05, "u": 0.05}.items():
        assert np.sqrt(np.nanmean(np.square(fields[name] - theirs[name].values))) < most
