from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import EntryPoint

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda import extend
from cycleda.analysis.covariance.generic import generic_covariance
from cycleda.base.netcdf import encode, read_table
from cycleda.observations.operators.hofx import observe
from cycleda.observations.satellite.bias import PREDICTORS
from cycleda.observations.satellite.rows import Spots
from cycleda.observations.satellite.sensor import SENSORS
from cycleda.observations.table import make_table
from cycleda.report.radiances import pool_departures, sum_departures
from tests.support.runs import output_bytes

TIME = datetime(2024, 1, 15, tzinfo=UTC)
SIGMA = np.array([0.01, 0.03, 0.07, 0.12, 0.2, 0.3, 0.45, 0.6, 0.8, 0.95])
MEMBERS = 12


def make_ensemble(size, seed):
    """Over the Pacific. Each member's error is a few smooth patterns, so that the ensemble spans the truth's."""
    random, latitude, longitude = np.random.default_rng(seed), np.arange(-4.0, 5), np.arange(-144.0, -135)
    shapes = np.array([np.ones(10), np.log(SIGMA) / 2 + 1, np.cos(1.5 * np.log(SIGMA))])
    error = np.einsum("mp,pl->ml", random.normal(0, 0.5, (size, 3)), shapes)[..., None, None] * np.ones((9, 9))
    column, dims = SIGMA[:, None, None], ("member", "level", "latitude", "longitude")
    fields = {"t": np.maximum(298 * column**0.19, 205) + error, "q": 0.015 * column**3 * (1 + error / 50)}
    fields |= {"u": error, "v": -error}
    return xr.Dataset(
        {name: (dims, values) for name, values in fields.items()}
        | {"ps": (dims[:1] + dims[2:], 1e5 + 10 * error[:, -1])},
        {"latitude": latitude, "longitude": longitude, "level": SIGMA, "orography": (dims[2:], np.zeros((9, 9)))},
    )


BACKGROUND, TRUTH = make_ensemble(MEMBERS, 0), make_ensemble(1, 7).isel(member=0)


def scan(sensor="amsua", channels=(6, 7, 8), satellite=223, bias=(0, 0), count=120):
    """Exact values, but for a bias of b0 + b1 x along the scan."""
    random, position = np.random.default_rng(1), 4.0 + np.arange(count) % 24
    place = random.uniform(-3.5, 3.5, count), random.uniform(-143.5, -136.5, count)
    when, x = np.full(count, np.datetime64("2024-01-15")), (position - 15.5) / 14.5
    empty = np.zeros((count, len(channels)))
    table = Spots(
        sensor, empty, np.array(channels), when, np.full(count, satellite), *place, 55 * x, position
    ).to_rows()
    return table.assign(
        value=np.nan_to_num(observe(TRUTH, table), nan=240) + (bias[0] + bias[1] * x).repeat(len(channels))
    )


def sound():
    pressure, longitude = (part.ravel() for part in np.meshgrid(1e5 * SIGMA[3:], np.arange(-143.0, -136)))
    where = {"latitude": 0.5, "longitude": longitude, "pressure": pressure, "station": longitude.astype(str)}
    table = make_table(time=TIME, **where, platform="sonde", variable="t", value=0 * pressure, error=0.1)
    return table.assign(value=observe(TRUTH, table))


def write_members(ensemble):
    for index in range(MEMBERS):
        ensemble.isel(member=index).assign_coords(time=np.datetime64("2024-01-15", "ns")).to_netcdf(f"m{index:02}.nc")


@pytest.fixture
def analyse(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)

    write_members(BACKGROUND)
    (tmp_path / "b.nc").write_bytes(encode(generic_covariance(TRUTH, "univariate")))

    def call(*tables, out="out", radiances="{}", code=0, **settings):
        pd.concat(tables).to_csv("obs.csv", index=False)
        given = {"observations__radiances": radiances, "analysis__localization": "{sigma_km: 20000, sigma_ln_p: null}"}
        given |= {"observations__radiances__thinning_km": 0} if radiances != "null" else {}
        overrides = [f"--set={key.replace('__', '.')}={value}" for key, value in (given | settings).items()]
        result = command("analyse", *sorted(tmp_path.glob("m??.nc")), "--obs", "obs.csv", "--out", out, *overrides)
        assert result.code == code, result.err
        return result

    return call


def measure_error(out="out"):
    return float(np.sqrt(((xr.load_dataset(f"{out}/analysis/mean.nc")["t"] - TRUTH["t"]) ** 2).mean()))


def read_increment():
    return xr.load_dataset("out/analysis/mean.nc")["t"] - xr.load_dataset("out/background/mean.nc")["t"]


@pytest.mark.parametrize("method", ["letkf", "3dvar", "e3dvar", "hybrid_gain"])
def test_a_bias_is_found_beside_soundings_and_does_harm_uncorrected(analyse, method):
    tables = scan(bias=(1, 0.5)), sound()
    settings = {"analysis__method": method, "observations__background_check_sigmas": "null"}
    settings |= {"analysis__covariance__path": "b.nc"} if method != "letkf" else {}
    analyse(*tables, out="off", radiances="{bias_correction: null}", **settings)
    for step, path in enumerate(["null", "0/bias.nc", "1/bias.nc"]):
        correction = f"{{bias_correction: {{memory: 1, air_mass: false, path: {path}}}}}"
        analyse(*tables, out=str(step), radiances=correction, **settings)
    found = read_table("2/bias.nc")
    np.testing.assert_allclose(found["constant"], 1, atol=0.1)
    np.testing.assert_allclose(found["scan_1"] * np.sqrt(3), 0.5, atol=0.03)
    assert measure_error("2") < 0.5 * measure_error("off")


def test_the_variational_analysis_is_the_joint_minimum_over_state_and_bias(analyse):
    """With the ensemble's B and no localization, the minimum is a small least-squares problem."""
    whole = "{sigma_km: 1000000, sigma_ln_p: null}"
    analyse(
        scan(bias=(1, 0.5)),
        sound(),
        radiances="{bias_correction: {memory: 30, air_mass: false, anchors: []}}",
        analysis__method="e3dvar",
        analysis__covariance__path="b.nc",
        analysis__hybrid__beta=1,
        analysis__localization=whole,
        analysis__minimization__tolerance=1e-8,
    )
    feedback = read_table("out/feedback.nc").query("flag == 'assimilated'")
    y, error = observe(BACKGROUND, feedback), feedback["error"].to_numpy()
    x = np.nan_to_num((feedback["scan_position"].to_numpy() - 15.5) / 14.5)
    scans = np.column_stack([x**0, 3**0.5 * x, 5**0.5 * (3 * x**2 - 1) / 2, 7**0.5 * (5 * x**3 - 3 * x) / 2])
    predictors = [scans * (feedback["channel"] == channel).to_numpy()[:, None] for channel in (6, 7, 8)]
    matrix = np.hstack([(y - y.mean(0)).T / np.sqrt(MEMBERS - 1) / error[:, None], np.hstack(predictors) / 30**0.5])
    control = np.linalg.solve(np.eye(MEMBERS + 12) + matrix.T @ matrix, matrix.T @ (feedback["o_minus_b"] / error))
    t = BACKGROUND["t"].values
    increment = np.tensordot(control[:MEMBERS], t - t.mean(0), 1) / np.sqrt(MEMBERS - 1)
    np.testing.assert_allclose(read_increment(), increment, atol=0.01)
    change = error * (matrix[:, MEMBERS:] @ control[MEMBERS:])
    stored = np.hstack(predictors) @ read_table("out/bias.nc")[list(PREDICTORS[:4])].to_numpy().ravel()
    np.testing.assert_allclose(stored, feedback["bias_correction"].fillna(0) + change, atol=0.01)
    assert np.abs(change).max() > 0.05


@pytest.mark.parametrize(("anchors", "taken_up"), [("[sonde]", 0), ("[]", 1)])
def test_soundings_keep_a_cold_models_bias_out_of_the_coefficients(analyse, anchors, taken_up):
    """The members are too cold where the soundings are, and so sure of themselves that the analysis stays so."""
    cold = TRUTH["t"] - 0.5 * (TRUTH["level"] > 0.1)
    write_members(BACKGROUND.assign(t=0.001 * BACKGROUND["t"] + 0.999 * cold))
    table, correction = scan(channels=[6]), f"{{bias_correction: {{memory: 1, air_mass: false, anchors: {anchors}}}}}"
    analyse(table, sound(), radiances=correction, observations__background_check_sigmas="null")
    model_bias = np.mean(table["value"] - observe(TRUTH.assign(t=cold), table))
    assert read_table("out/bias.nc")["constant"].item() / model_bias == pytest.approx(taken_up, abs=0.15)


def test_a_passive_channel_is_corrected_and_changes_nothing(analyse):
    analyse(sound(), out="alone")
    analyse(scan(channels=[7], bias=(2, 0)), sound(), radiances="{passive: {amsua: [7]}, bias_correction: {memory: 1}}")
    assert measure_error() == measure_error(out="alone")
    assert read_table("out/bias.nc")["constant"].item() == pytest.approx(2, abs=0.1)
    row = pool_departures(sum_departures(read_table("out/feedback.nc")), ["channel", "role"]).iloc[0]
    raw = 2 + observe(TRUTH, scan(channels=[7])) - observe(BACKGROUND, scan(channels=[7])).mean(axis=0)
    assert (row["role"], row["count"]) == ("passive", 120)
    assert [row["raw_mean"], row["raw_std"], row["corrected_mean"]] == pytest.approx(
        [raw.mean(), raw.std(), 0], abs=0.005
    )


def test_a_value_is_localized_around_its_own_weighting_function(analyse):
    """The members differ by a constant, so the increment's profile is the localization's."""
    flat = (TRUTH + 0 * BACKGROUND).transpose("member", ...).copy(deep=True)
    flat["t"] += xr.DataArray(np.linspace(-0.01, 0.01, MEMBERS), dims="member")
    write_members(flat)
    profiles = []
    for channel, zenith in ((6, 0), (6, 60), (9, 0)):
        one = scan(channels=[channel], count=1).assign(zenith=zenith)
        one["value"] = observe(TRUTH, one) + 0.5
        analyse(one, radiances="{bias_correction: null}", analysis__localization__sigma_ln_p=0.1)
        profiles.append(read_increment().mean(["latitude", "longitude"]).values)
    fits = [np.polyfit(np.log(SIGMA[one > 0]), np.log(one[one > 0]), 2) for one in profiles]
    peaks, widths = [1000 * np.exp(-b / (2 * a)) for a, b, _ in fits], [(-2 * a) ** -0.5 for a, _, _ in fits]
    assert 330 < peaks[0] < 480
    assert peaks[1] < 0.85 * peaks[0]
    assert 65 < peaks[2] < 110
    assert all(0.6 < width < 0.9 for width in widths)


def test_the_tiling_does_not_change_a_byte(analyse, tmp_path):
    for count in (1, 3):
        analyse(scan(bias=(1, 0)), sound(), out=f"{count}", executor__analysis_tiles=count)
    assert "bias.nc" in output_bytes(tmp_path / "1")
    assert output_bytes(tmp_path / "1") == output_bytes(tmp_path / "3")


def test_each_fault_is_named_and_the_rest_is_used(analyse):
    tables = [scan(channels=(4, 6, 11, 16)), scan("ssmis", [3], 286), scan(satellite=4).assign(zenith=np.nan)]
    tables[0].loc[1, "value"] += 9
    result = analyse(*tables, radiances="{channels: {amsua-223: [4, 6, 11]}}")
    for message in (
        "amsua-223: 120 values of channel 11 are not used: the model's top is too low",
        "amsua-223: 120 values of channel 16 are not used: the sensor has no such channel",
        "ssmis-286: 120 values of channel 3 are not used: there is no operator for this sensor",
        "amsua-4: 360 values of channels 6-8 are not used: their zenith angle or scan position is absent",
    ):
        assert message in " ".join(result.err.split())
    flags = read_table("out/feedback.nc").query("satellite == 223").groupby("channel")["flag"].value_counts()
    assert (flags[6].to_dict(), flags[4, "surface"] > 100) == ({"assimilated": 119, "background": 1}, True)


def test_coefficients_of_another_satellite_are_named_and_not_applied(analyse):
    analyse(scan(satellite=4, bias=(3, 0)), sound(), out="other")
    result = analyse(scan(), sound(), radiances="{bias_correction: {path: other/bias.nc}}")
    assert "bias.nc: it has coefficients for amsua-4, but none for amsua-223" in result.err
    assert read_table("out/feedback.nc")["bias_correction"].abs().max() < 1
    assert read_table("out/bias.nc")["satellite"].tolist() == [4] * 3 + [223] * 3
    for path, cause in (("other/feedback.nc", "it holds no bias coefficients"), ("absent.nc", "No such file")):
        result = analyse(scan(), radiances=f"{{bias_correction: {{path: {path}}}}}", code=2)
        assert f"{path}: {cause}" in result.err


def test_without_the_settings_radiances_are_named_and_precomputed_ones_still_count(analyse):
    assert "360 brightness temperatures are not used" in analyse(scan(), sound(), radiances="null").err
    table = scan(count=4).assign(error=0.3, pressure=np.tile([4e4, 2.5e4, 1.6e4], 4))
    members = {f"hofx_{n:03}": row for n, row in enumerate(observe(BACKGROUND, table), 1)}
    analyse(
        table.drop(columns=["sensor", "zenith", "channel"]).assign(**members),
        radiances="null",
        observations__thinning__horizontal_km=0,
    )
    assert set(read_table("out/feedback.nc")["flag"]) == {"assimilated"}


@dataclass(frozen=True, eq=False)
class GreySensor(extend.Sensor):
    """Channel n has the transmittance exp(-p / (100 n hPa)), and sees nothing of the surface."""

    def simulate(self, channel, scene):
        return np.sum(self.differentiate(channel, scene).t * scene.t, axis=1)

    def differentiate(self, channel, scene):
        clear = np.exp(-scene.pressure_bounds / (1e4 * channel))
        return extend.Response(clear, 0 * clear, -np.diff(clear), 0 * scene.q, 0 * scene.zenith)


GREY = GreySensor(221, {1: 0.3, 2: 0.3}, (2,), (), 30, 4, 48.0)


def test_a_sensor_from_a_package_is_screened_and_corrected(analyse, monkeypatch):
    entry = EntryPoint("grey", f"{__name__}:GREY", SENSORS.group)
    monkeypatch.setitem(SENSORS._outside, "grey", entry)
    analyse(scan("grey", (1, 2), bias=(1.5, 0)), sound(), radiances="{bias_correction: {memory: 1}}")
    flags = read_table("out/feedback.nc").query("sensor == 'grey'")["flag"].value_counts().to_dict()
    assert flags == {"excluded": 120, "assimilated": 110, "scan_edge": 10}
    assert read_table("out/bias.nc")["constant"].item() == pytest.approx(1.5, abs=0.15)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("observations.radiances.channels={amsu: [5]}", "channels.amsu: there is no sensor 'amsu'"),
        ("observations.radiances.errors={mhs-3: {6: 1}}", "errors.mhs-3: mhs has no channel 6"),
        ("observations.radiances=null", "twin.satellites: they would not be used"),
        ("twin.satellites.0.channels=[16]", "amsua has no channel 16"),
        ("observations.radiances.bias_correction.path=absent.nc", "absent.nc: No such file"),
    ],
)
def test_wrong_settings_are_named(command, request, setting, message):
    result = command("check", request.config.rootpath / "docs/examples/radiance-twin.yaml", "--set", setting)
    assert result.code
    assert message in result.err
