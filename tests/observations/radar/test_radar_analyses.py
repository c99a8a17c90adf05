"""Simulated radars analysed on the fields of a real wrfinput with made-up precipitation, and on an idealized storm."""

from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from cycleda.analysis import METHODS
from cycleda.analysis.base import Observed, Priors
from cycleda.analysis.covariance.training import train
from cycleda.analysis.moisture import bound_moisture
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import StateLayout, mean_state
from cycleda.grids.fields import stack_members, state_names, with_values
from cycleda.observations.operators.hofx import observe
from cycleda.observations.qc.background_check import check_against_background
from cycleda.observations.qc.screening import ScreeningContext, screen
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.simulation import TwinSettings, simulate_observations
from cycleda.observations.writers import write_observations
from tests.support.runs import output_bytes
from tests.support.storms import storm
from tests.support.wrf import bob_model

TIME = datetime(1991, 8, 19, tzinfo=UTC)
SIZES = {"u": 5, "v": 5, "w": 0.5, "t": 0.3, "q": 1e-5, "ps": 20}


def drawn(base, random):
    def pattern(name):
        noise = gaussian_filter(random.standard_normal(base[name].shape), (4, 2, 2)[-base[name].ndim :], mode="wrap")
        return noise / noise.std()

    water, t = 2e-3 * np.maximum(pattern("qr") + 0.3, 0) * (base["level"].values > 0.3)[:, None, None], base["t"].values
    frozen = np.clip((278.15 - t) / 10, 0, 1)
    values = {"qr": water * (frozen < 1), "qs": water * frozen / 2, "qg": water * frozen / 2}
    return with_values(base, values | {name: base[name].values + size * pattern(name) for name, size in SIZES.items()})


@pytest.mark.parametrize("method", ["3dvar", "letkf"])
def test_radar_rows_correct_wind_and_hydrometeors_on_wrf_fields(sample_data, method):
    random, whole = (
        np.random.default_rng(0),
        bob_model(sample_data, ".", also_analyse=("w", "qr", "qs", "qg")).first_state(TIME),
    )
    base = whole[state_names(whole)].isel(y=slice(8, 18), x=slice(24, 34))
    truth, ensemble = drawn(base, random), stack_members([drawn(base, random) for _ in range(20)])
    sites = [base.isel(y=y, x=x) for y in (1, 4, 7) for x in (2, 5, 8)]
    places = [{"latitude": float(site["latitude"]), "longitude": float(site["longitude"])} for site in sites]
    radars = {"sites": places, "range_km": 260, "spacing_km": 70, "layer_m": 1000, "reflectivity_error": 1}
    checks = ObservationSettings(radar={"strongest_dbz": 65, "humidity": False})
    table = screen(
        simulate_observations(truth, TwinSettings(sites=0, radars=radars), 0, TIME),
        ScreeningContext(checks, TIME, timedelta(1)),
    )

    mean, settings = mean_state(ensemble), AnalysisSettings(method=method, localization={"sigma_km": 120})
    statistics = train(StateLayout.of(mean).pack(ensemble), mean, "univariate") if method == "3dvar" else None
    background = stack_members([mean]) if method == "3dvar" else ensemble
    observed = Observed(*check_against_background(table, partial(observe, background), mean, checks).accepted())
    assert set(observed.table["variable"]) == {"radial_velocity", "qr", "qs", "qg"}
    analysis = bound_moisture(METHODS[method](settings, Priors(random, statistics))(background, observed), background)[
        0
    ]

    seen = {"level": base["level"].values > 0.35}
    for name in ("u", "v", "qr", "qs", "qg"):
        after, before = (
            float(((one[name] - truth[name]).isel(seen) ** 2).mean()) for one in (mean_state(analysis), mean)
        )
        assert np.sqrt(after / before) < 0.8, name
    assert min(analysis[name].values.min() for name in ("qr", "qs", "qg")) >= 0


@pytest.mark.system
def test_the_command_moves_a_storm_alike_whole_and_in_tiles(tmp_path, command):
    radars = {"sites": [{"latitude": 34.8, "longitude": -97.2}], "spacing_km": 4}
    truth, members = storm(east_km=3), [storm(east_km=km) for km in (-10, -7, -4, -1, 2, 5)]
    write_observations(
        simulate_observations(truth, TwinSettings(sites=0, radars=radars), 0, TIME), tmp_path / "obs.csv", "csv"
    )
    for number, member in enumerate(members):
        member.assign_coords(time=np.datetime64("1991-08-19", "ns")).to_netcdf(tmp_path / f"m{number}.nc")
    for tiles in (1, 3):
        settings = ["--set=analysis.localization.sigma_km=6", f"--set=executor.analysis_tiles={tiles}"]
        files = [*sorted(tmp_path.glob("m?.nc")), "--obs", tmp_path / "obs.csv", "--out", tmp_path / str(tiles)]
        outcome = command("analyse", *files, *settings)
        assert outcome.code == 0, outcome.err
    assert output_bytes(tmp_path / "1") == output_bytes(tmp_path / "3")
    analysis, background = xr.load_dataset(tmp_path / "1/analysis/mean.nc"), mean_state(stack_members(members))
    after, before = (np.std(one["qr"].values - truth["qr"].values) for one in (analysis, background))
    assert after < 0.5 * before
