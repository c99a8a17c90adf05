from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from cycleda.observations.radar import superobs
from cycleda.observations.radar.processing import prepare_volume
from cycleda.observations.radar.settings import VolumeOptions
from cycleda.observations.radar.unfolding import fit_wind_profile, unfold_velocities
from cycleda.observations.radar.volume import NO_ECHO, Volume
from tests.support.volumes import AZIMUTH, RANGE, radial_velocity, refold, sweep

ELEVATIONS = (0.5, 2, 5, 10)


def volume(*sweeps):
    return Volume("R", datetime(2020, 6, 1, tzinfo=UTC), (60.0, 10.0, 100.0), sweeps)


def clean(echo, velocity, *more):
    whole = volume(sweep("reflectivity", echo), sweep("velocity", velocity, nyquist=40), *more)
    found = prepare_volume(whole, VolumeOptions(), pytest.fail)
    return [np.pad(one.values, ((0, 0), (4, 0)), "edge") for one in found.sweeps]  # the nearest gates are left out


@pytest.mark.parametrize("nyquist", [6.0, 13.0, 60.0])
@pytest.mark.parametrize("cover", ["whole", "patches", "sector"])
def test_a_folded_wind_is_restored(nyquist, cover):
    random = np.random.default_rng(1)
    patches = (AZIMUTH[:, None] % 40 < 24) & (RANGE % 12_000 < 7000)
    seen = {"whole": True, "patches": patches, "sector": (AZIMUTH[:, None] - 320) % 360 < 130}[cover]
    true = [
        sweep(
            "velocity",
            np.where(seen, radial_velocity(angle, shear=2) + random.normal(0, 0.7, patches.shape), np.nan),
            angle,
        )
        for angle in ELEVATIONS
    ]
    for found, wanted in zip(unfold_velocities(refold(true, nyquist)), true, strict=True):
        np.testing.assert_allclose(found.values, wanted.values, atol=1e-3)


def test_a_vortex_stronger_than_the_nyquist_velocity_is_restored():
    couplet = 9 * (AZIMUTH[:, None] - 90) / 4 * np.exp(-(((AZIMUTH[:, None] - 90) / 14) ** 2) - (RANGE / 8e3 - 4) ** 2)
    true = [sweep("velocity", radial_velocity(angle) + couplet, angle) for angle in ELEVATIONS]
    assert couplet.max() > 13
    for found, wanted in zip(unfold_velocities(refold(true, 8.0)), true, strict=True):
        np.testing.assert_allclose(found.values, wanted.values, atol=1e-3)


def test_the_profile_is_found_from_folded_velocities():
    u, v = fit_wind_profile(
        refold([sweep("velocity", radial_velocity(angle, shear=3), angle) for angle in ELEVATIONS], 7.0)
    )
    assert u[:12] == pytest.approx(25 + 3 * (np.arange(12) + 0.5) / 2, abs=1.5)
    assert v[:12] == pytest.approx(np.full(12, -10), abs=1.5)


def test_clutter_and_speckle_become_missing_and_a_steep_storm_stays():
    random = np.random.default_rng(0)
    echo, velocity = np.full((180, 120), NO_ECHO), np.full((180, 120), 12.0)
    echo[10:30, 20:40], velocity[10:30, 20:40] = random.normal(35, 6, (20, 20)), 0.2
    echo[60:80, 20:41] = 65 - 6 * np.abs(np.arange(21) - 10) + random.normal(0, 1.5, (20, 21))
    echo[100:102, 50:53] = 40
    echo[[-2, -1, 0, 1], 70:73] = 40
    dbz, speed = clean(echo, velocity)
    assert np.isnan(dbz[10:30, 20:40]).mean() > 0.85
    assert np.isnan(dbz[100:102, 50:53]).all()
    assert dbz[60:80, 20:41] == pytest.approx(echo[60:80, 20:41], abs=1e-4)
    assert (dbz[[-2, -1, 0, 1], 70:73] == 40).all()
    assert ((dbz == NO_ECHO) == (echo == NO_ECHO)).all()
    assert (np.isfinite(speed) == np.isfinite(dbz)).all()


def test_uncorrelated_echoes_go_unless_they_may_be_hail():
    echo = np.where(AZIMUTH[:, None] < 180, 20.0, 55.0)
    dbz, _ = clean(echo, 5.0, sweep("correlation", np.where(RANGE < 30_000, 0.6, 0.98)))
    assert np.isnan(dbz[:90, :55]).all()
    assert np.isfinite(dbz[90:]).all()
    assert np.isfinite(dbz[:, 65:]).all()


def test_noise_and_dual_prf_errors_go():
    velocity = radial_velocity(1.0) + 0 * RANGE
    velocity[50, 50] += 26
    velocity[100:140, 60:] = np.random.default_rng(0).uniform(-40, 40, (40, 60))
    _, speed = clean(30.0, velocity)
    assert np.argwhere(np.isnan(speed[:95])).tolist() == [[50, 50]]
    assert np.isnan(speed[103:137, 63:]).mean() > 0.95


def test_a_superob_holds_its_boxs_mean_water_and_ignores_missing_gates():
    options, every_other = VolumeOptions(spacing_km=100, layer_m=5000), np.arange(120) % 2 == 0
    half_dry = superobs.superob_reflectivity(volume(sweep("reflectivity", np.where(every_other, 50, NO_ECHO))), options)
    assert half_dry["value"].tolist() == pytest.approx([50 + 17.5 * np.log10(0.5)] * 4)
    half_known = superobs.superob_reflectivity(
        volume(sweep("reflectivity", np.where(every_other, 50, np.nan))), options
    )
    assert half_known["value"].tolist() == pytest.approx([50] * 4)
    assert half_known["averaged"].tolist() == [45 * 60] * 4
    mostly_missing = sweep("reflectivity", np.where(np.arange(120) % 3, np.nan, NO_ECHO))
    assert superobs.superob_reflectivity(volume(mostly_missing), options).empty


def test_the_beam_of_a_superob_is_turned_to_the_north_of_its_own_place():
    """Meridians converge by the difference in longitude times the sine of the latitude."""
    whole, options = volume(sweep("velocity", radial_velocity(1.0))), VolumeOptions()
    here, nowhere = (superobs.superob_velocity(one, options) for one in (whole, replace(whole, site=(np.nan,) * 3)))
    assert nowhere["value"].to_numpy() == pytest.approx(
        25 * nowhere["beam_east"] - 10 * nowhere["beam_north"], abs=0.01
    )
    bearing = [np.degrees(np.arctan2(rows["beam_east"], rows["beam_north"])) for rows in (here, nowhere)]
    turn = (bearing[0] - bearing[1] + 180) % 360 - 180
    assert turn.to_numpy() == pytest.approx((here["longitude"] - 10) * np.sin(np.radians(60)), abs=0.01)
