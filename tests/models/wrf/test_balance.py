"""WRF's digital filter, its noise and its own surface values."""

import os
from datetime import timedelta

import f90nml
import numpy as np
import pytest
import xarray as xr

from cycleda.analysis.covariance.generic import generic_covariance
from cycleda.analysis.covariance.sampling import draw_members
from cycleda.analysis.variational.settings import Covariance
from cycleda.base.errors import InputError
from cycleda.models.wrf.domain import read_domain
from cycleda.observations.operators.hofx import observe
from cycleda.observations.table import make_table
from cycleda.settings.experiment import Experiment
from cycleda.settings.loading import validate_settings
from tests.support.wrf import MIDNIGHT, SIX_HOURS, bob_model

HOUR = timedelta(hours=1)
STOPS = {"bckstop": (1991, 8, 18, 23, 20), "fwdstop": (1991, 8, 19, 0, 20)}
OWN_FILTER = {"dfi_opt": 2, "dfi_cutoff_seconds": 1800} | {
    f"dfi_{key}_{unit}": value
    for key, time in STOPS.items()
    for unit, value in zip(("year", "month", "day", "hour", "minute"), time, strict=True)
}


def filter_group(model, place, start):
    model.set_up(model.first_state(start), start, [SIX_HOURS], place)
    group = f90nml.read(place.folder / "namelist.input")["dfi_control"]
    return group, *([group[f"dfi_{key}_{unit}"] for unit in ("day", "hour", "minute")] for key in STOPS)


def test_the_filter_runs_back_for_its_span_and_forwards_for_half(wrf, work):
    group, back, forwards = filter_group(wrf(), place := work(filter_span=2.95 * HOUR), MIDNIGHT)  # 29.5 steps
    assert f90nml.read(place.folder / "namelist.input")["bdy_control"]["constant_bc"]
    assert (back, forwards) == ([18, 21, 0], [19, 1, 30])
    assert [group[f"dfi_{key}"] for key in ("opt", "nfilter", "cutoff_seconds", "savehydmeteors")] == [3, 7, 10800, 1]
    short_steps = wrf(options={"domains": {"time_step": 6}})
    assert filter_group(short_steps, work(filter_span=3 * HOUR), MIDNIGHT)[0]["dfi_time_dim"] > 1800


def test_the_users_own_filter_moves_with_each_forecast(wrf, work):
    group, back, forwards = filter_group(wrf(options={"dfi_control": OWN_FILTER}), work(), MIDNIGHT + 2 * SIX_HOURS)
    assert (back, forwards, group["dfi_opt"], group["dfi_cutoff_seconds"]) == ([19, 11, 20], [19, 12, 20], 2, 1800)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        (OWN_FILTER | {"dfi_opt": 1}, "dfi_opt is 1, which starts the forecast late"),
        (OWN_FILTER | {"dfi_bckstop_year": 1990}, "runs from 1990-08-18 23:20 to .* own start, 1991-08-19 00:00"),
        ({"dfi_opt": 3}, r"dfi_bckstop_\* is no whole date"),
    ],
)
def test_a_filter_that_cannot_cycle_is_refused(wrf, keys, said):
    with pytest.raises(InputError, match=said):
        wrf(options={"dfi_control": keys}).check([(MIDNIGHT, SIX_HOURS)])


def test_the_iau_is_refused(wrf):
    given = {"start": "1991081906", "cycles": 1, "model": wrf().model_dump(), "analysis": {"balance": "iau"}}
    with pytest.raises(InputError, match=r"analysis.balance: this wrf model cannot feed in an increment. Use filter"):
        validate_settings(Experiment, given | {"observations": {"sources": [{"path": "any"}]}}, "file")


def test_noise_is_measured_from_the_filtered_state(wrf, work):
    """The stand-in's filter adds 50 Pa, and its forecast 10 Pa an hour."""
    state = wrf().first_state(MIDNIGHT)
    start, later = wrf().forecast_in(work(filter_span=HOUR), state, MIDNIGHT, [0 * HOUR, HOUR])
    np.testing.assert_allclose(start["ps"] - state["ps"], 50, rtol=0.02)  # with the vapour that it holds
    np.testing.assert_allclose(later["ps"] - start["ps"], 10, atol=0.2)


def test_noise_is_measured_only_where_an_output_at_one_hour_changes_nothing(wrf):
    assert wrf().frequent_output and not wrf(measure_noise=False).frequent_output
    for keys in ({"time_step": 540}, {"use_adaptive_time_step": True}):
        assert not wrf(options={"domains": keys}).frequent_output


def test_the_operators_give_wrfs_own_2_m_and_10_m_values(wrf, case):
    path = case / "wrfout_d01_1991-08-19_06.nc"  # at night, when the lowest level says least of them
    state = wrf()._read_forecast(path, read_domain(case / "wrfinput_d01_1991-08-19_00.nc"))
    own = xr.load_dataset(path).isel(Time=0, south_north=slice(2, -2, 3), west_east=slice(2, -2, 3))
    expected = {
        "t": (own["T2"], 0.02),
        "q": (own["Q2"] / (1 + own["Q2"]), 2e-5),
        "u": (own["U10"] * own["COSALPHA"] - own["V10"] * own["SINALPHA"], 0.02),
        "v": (own["V10"] * own["COSALPHA"] + own["U10"] * own["SINALPHA"], 0.02),
    }
    sites = {
        key: own[name].values.ravel() for key, name in (("latitude", "XLAT"), ("longitude", "XLONG"), ("height", "HGT"))
    }
    for name, (values, tolerance) in expected.items():
        table = make_table(time=MIDNIGHT, platform="synop", variable=name, value=values.values.ravel(), **sites)
        np.testing.assert_allclose(observe(state, table), table["value"], atol=tolerance)


@pytest.mark.system
@pytest.mark.skipif(not os.environ.get("CYCLEDA_WRF_DIR"), reason="no real wrf.exe: set CYCLEDA_WRF_DIR")
def test_the_real_filter_damps_a_fast_wave_and_keeps_a_balanced_increment(sample_data, work):
    model, start = bob_model(sample_data, os.environ["CYCLEDA_WRF_DIR"]), MIDNIGHT + SIX_HOURS
    state = model.own_state(sample_data / "wrf_runs/bob1991/wrfout_d01_1991-08-19_06.nc", start)
    statistics, random = generic_covariance(state, "balanced"), np.random.default_rng(0)
    drawn, *_ = draw_members(state, statistics, Covariance(), 1, 4, random)
    y, x = np.indices(state["ps"].shape)
    bump = 500 * np.exp(-0.5 * ((x - 21) ** 2 + (y - 14) ** 2) / 2**2)  # with no wind to hold it
    analysis = state.assign({name: drawn[name] for name in ("u", "v", "t", "ps")}).assign(ps=lambda x: x["ps"] + bump)

    def forecast(state, span):
        return model.forecast_in(work(filter_span=span), state, start, [0 * HOUR, HOUR])

    plain, filtered, without = forecast(analysis, None), forecast(analysis, 2 * HOUR), forecast(state, 2 * HOUR)
    noise = [float(np.abs(later["ps"] - first["ps"]).mean()) for first, later in (plain, filtered)]
    assert noise[1] < 0.7 * noise[0]
    assert abs((filtered[0]["ps"] - without[0]["ps"] - drawn["ps"] + state["ps"])[14, 21]) < 150
    given, kept = (analysis["v"] - state["v"]).values.ravel(), (filtered[0]["v"] - without[0]["v"]).values.ravel()
    assert given @ kept > 0.85 * given @ given
