from datetime import timedelta
from itertools import islice

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.optimize import brentq

from benchmarks.cloud import (
    MINUTE,
    SMALL,
    START,
    density_current,
    derivative_errors,
    first_state,
    forecast,
    water_budget,
)
from cycleda.base import thermodynamics as air
from cycleda.base.errors import InputError
from cycleda.grids.fields import find_blow_up, state_names, with_values
from cycleda.models.cloud import Cloud, core, microphysics, stencils
from cycleda.models.compiling import configure_jax
from cycleda.perturbations.tendencies import Perturbations

OPEN, PERIODIC = Cloud(**SMALL), Cloud(**SMALL, sides="periodic")


@pytest.fixture(scope="module", autouse=True)
def _one_thread():
    configure_jax()


@pytest.fixture(scope="module")
def storm():
    return forecast(OPEN, first_state(OPEN), 30)[0]


def test_the_density_current_is_near_strakas_even_at_200_m():
    found = density_current(200)
    assert found["front (m)"] == pytest.approx(15537, rel=0.06)
    assert found["least theta' (K)"] == pytest.approx(-9.77, abs=1.5)


def test_a_bubble_grows_into_a_raining_storm(storm):
    assert 15 < storm["w"].max() < 50
    assert 0.005 < storm["qr"].max() < 0.02
    assert storm["qr"].min() > -2e-5
    assert storm["precip"].max() > 1
    assert storm["precip"].min() >= 0
    assert (storm["t"] - OPEN.example()["t"])[-1].min() < -0.5  # the cold pool


def test_without_a_bubble_the_sounding_stays():
    (end,) = forecast(OPEN, start := OPEN.example(), 60)
    for name, tolerance in {"u": 0.01, "v": 0.01, "w": 0.001, "t": 0.01, "q": 1e-6, "qr": 1e-9}.items():
        np.testing.assert_allclose(end[name], start[name], atol=tolerance, err_msg=name)


def test_a_restart_continues_the_forecast(storm):
    (whole,), (rest,) = forecast(OPEN, first_state(OPEN), 40), forecast(OPEN, storm, 10)
    np.testing.assert_allclose(rest["w"], whole["w"], atol=0.02)
    np.testing.assert_allclose(rest["precip"] + storm["precip"], whole["precip"], atol=0.05)


def test_a_state_without_the_face_winds_goes_nearly_the_same_way(storm):
    (full,), (bare,) = (forecast(OPEN, each, 5) for each in (storm, storm[state_names(storm)]))
    assert np.corrcoef(full["w"].values.ravel(), bare["w"].values.ravel())[0, 1] > 0.9


def perturbed(state, minutes, sppt=0.0, spdt=0.0):
    factors = (np.broadcast_to(np.float32(r), (minutes * 2, *state["t"].shape)) for r in (sppt, spdt))
    return PERIODIC.forecast(state, START, [minutes * MINUTE], Perturbations(*factors, tuple("tquv"), tuple("tquv")))[0]


@pytest.mark.parametrize("std", [0, 0.5])
def test_the_water_budget_closes_also_with_sppt_that_is_the_same_everywhere(std):
    start = first_state(PERIODIC)
    after, fallen = water_budget(PERIODIC, perturbed(start, 60, sppt=std))
    assert fallen > 0.5
    assert after + fallen == pytest.approx(water_budget(PERIODIC, start)[0], abs=1e-3 * fallen)


def test_sppt_scales_the_physics_and_spdt_the_dynamics():
    start = first_state(PERIODIC)
    assert perturbed(start, 20)["qr"].max() > 1e-3
    assert abs(perturbed(start, 20, sppt=-1)["qr"]).max() == 0
    t = PERIODIC.example()["t"].values
    across = PERIODIC.fields({"t": t, "u": 10.0, "q": 1e-7 * (start["t"].values - t)})

    def travelled_km(r):
        tracer = perturbed(across, 5, sppt=-1, spdt=r)["q"].values.sum(axis=(0, 1))
        return tracer @ PERIODIC.offsets_km()[1] / tracer.sum()

    assert [travelled_km(r) for r in (-0.5, 0, 0.5)] == pytest.approx([1.5, 3, 4.5], abs=0.1)


@pytest.mark.parametrize(("t", "pressure"), [(290, 9e4), (260, 5e4), (225, 2.5e4)])
@pytest.mark.parametrize("excess", [-1e-3, 1e-3, 3e-3])
def test_cloud_water_is_the_excess_over_saturation(t, pressure, excess):
    def saturated(t):
        return float(air.specific_humidity(air.saturation_vapour_pressure(t), pressure))

    total = saturated(t) + excess
    exact = brentq(lambda qc: total - qc - saturated(t + 2.5e6 / 1004.7 * qc), 0, 0.01) if excess > 0 else 0
    assert float(microphysics.cloud_water(*np.float32([t, total, pressure]))) == pytest.approx(exact, rel=0.01)


def test_rain_has_the_published_rates_and_a_small_derivative_where_there_is_none():
    import jax

    def processes(rain):
        given = (np.float32([each]) for each in (290, 0.007, 9e4, 1.07))
        t, vapour, pressure, density = given
        return microphysics.rain_processes(t, vapour, rain, pressure, density, np.float32(1))

    saturated, content = air.specific_humidity(air.saturation_vapour_pressure(290), 9e4), 1.07e-3 * 2e-3
    rate = (1 - 0.007 / saturated) * (1.6 + 124.9 * content**0.2046) * content**0.525
    rate /= 1.07e-3 * (5.4e5 + 2.55e6 / (900 * saturated))
    assert np.ravel(processes(np.float32([2e-3]))) == pytest.approx([-rate, 36.34 * content**0.1364], rel=0.01)
    _, (slope, speed_slope) = jax.jvp(processes, (np.float32([0]),), (np.float32([1]),))
    assert -0.02 < slope[0] < 0
    assert speed_slope[0] == 0


@pytest.mark.parametrize(("axis", "sides"), [(0, "walls"), (1, "open"), (2, "walls")])
def test_a_stencil_by_diagonals_and_its_transpose_are_the_matrixs(axis, sides):
    import jax

    values = np.random.default_rng(0).standard_normal((19, 19, 19)).astype(np.float32)
    matrix = stencils.stencil((1.0, -8.0, 30.0, 40.0, -7.0, 2.0), 19, sides, from_faces=False)
    (result,), transposed = jax.vjp(jax.jit(lambda x: stencils.along(axis, x, matrix)), values)
    expected = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    np.testing.assert_allclose(result, expected, atol=1e-4)
    back = np.moveaxis(np.tensordot(matrix.T, expected, (1, axis)), 0, axis)
    np.testing.assert_allclose(transposed([result])[0], back, atol=1e-2)


@pytest.mark.system
def test_tangent_and_adjoint_hold_in_a_raining_storm_with_few_checkpoints(storm, monkeypatch):
    monkeypatch.setattr(core, "CHECKPOINT_BYTES", 0)
    model = Cloud(**SMALL, precision="double")
    state = model.fields({name: storm[name].values for name in state_names(storm)})
    adjoint, (coarse, fine) = derivative_errors(model, state, 10, [1e-4, 1e-6])
    assert adjoint < 1e-11
    assert fine < 1e-4
    assert fine < coarse / 30

    clear = model.linearized(model.example(), START, [MINUTE])
    rain = np.zeros(storm["qr"].shape)
    rain[6] = 1
    assert 0.5 < clear.tangent({"qr": rain})[0]["qr"].sum() / rain.sum() < 1


def test_members_are_scattered_as_asked():
    model = Cloud(**SMALL | {"columns": 40, "rows": 30, "scatter": {"bubble_km": 5, "wind": 2}})
    members, east = list(islice(model.climate(START, np.random.default_rng(0)), 60)), model.offsets_km()[1]
    warmth = np.array([(member["t"] - model.example()["t"]).sum(("level", "y")) for member in members])
    assert np.std(warmth @ east / warmth.sum(axis=1)) == pytest.approx(5, rel=0.25)
    assert np.std([member["u"][:, 0, 0] for member in members], axis=0).mean() == pytest.approx(2, rel=0.15)


def test_the_grid_has_its_spacing_and_its_levels_are_hydrostatic():
    model = Cloud(latitude=-60, longitude=180, altitude=700)
    grid, state = model.grid(), model.example()
    points = grid.positions(*grid.locations()).reshape(60, 60, 3)
    for axis in (0, 1):
        np.testing.assert_allclose(np.linalg.norm(np.diff(points, axis=axis), axis=-1), 2, rtol=0.02)
    virtual = air.virtual_temperature(state["t"][:, 0, 0], state["q"][:, 0, 0])
    thickness = air.DRY_GAS_CONSTANT / air.GRAVITY * (virtual[1:] + virtual[:-1]) / 2 * np.diff(np.log(state["level"]))
    np.testing.assert_allclose(thickness, -np.diff(state["level_height"]), rtol=0.003)
    assert state["level_height"][-1] == 700 + 350


@pytest.mark.parametrize(
    "changes",
    [
        {"step": "60s"},
        {"spacing_km": 0.5},
        {"levels": 80},
        {"diffusivity": 5e4},
        {"sounding": {"added_wind": [140, 0]}},
    ],
)
def test_an_unstable_step_is_refused_with_one_that_fits(changes):
    with pytest.raises(ValidationError, match=r"is unstable: .* Use [\d.]+s") as refused:
        Cloud(**changes)
    problem = refused.value.errors()[0]["ctx"]["error"]
    assert problem.key == "step"
    Cloud(**changes | {"step": str(problem).split()[-1].rstrip(".")})


def test_the_longest_step_that_is_allowed_carries_a_storm():
    step = timedelta(seconds=int(OPEN.longest_step()))
    model = Cloud(**SMALL | {"step": step, "sounding": {"mixing_ratio": 0.016}})
    states = model.forecast(first_state(model), START, [k * 20 * step for k in range(1, 9)], Perturbations())
    assert not any(map(find_blow_up, states))
    assert max(state["w"].max() for state in states) > 25


def test_a_starting_state_with_too_strong_a_wind_is_refused():
    start = OPEN.example()
    with pytest.raises(InputError, match=r"model\.step: with the wind of the starting state"):
        forecast(OPEN, with_values(start, {"u": start["u"].values + 130}), 1)
