"""Balance, the model's bias and additive inflation in the cycle, on a model that is solved exactly."""

from datetime import UTC, datetime

import numpy as np
import pytest
import xarray as xr

from cycleda.analysis.model_bias import remove_bias, smooth
from cycleda.analysis.settings import AdditiveInflation
from cycleda.grids.sphere import GlobalGrid
from cycleda.stages.analysis.additive import draw_differences
from tests.support.plugin.wave_model import PERIOD_HOURS
from tests.support.runs import Toy, assert_same_values, output_bytes

EVERYTHING = {"balance": "iau", "model_bias": {"spin_up": "0h"}, "additive_inflation": {"scale": 0.5}}


def waves(folder, analysis, cycles=3, **changes):
    """The members drift by 0.6 in a cycle, and the truth does not."""
    settings = {
        "cycles": cycles,
        "model": {"kind": "waves", "drift": 0.1},
        "twin": {"model": {"drift": 0}, "errors": {"x": 0.1}},
        "ensemble": {"size": 4},
        "perturbations": {},
        "observations": {"background_check_sigmas": None},
        "analysis": {"localization": {"sigma_km": 500}, "rtps": 1} | analysis,
    }
    return Toy(folder, **settings | changes)


def read(toy, cycle, name):
    return xr.load_dataset(sorted((toy.run / "cycles").iterdir())[cycle] / f"{name}.nc")["x"].values


@pytest.mark.parametrize(("balance", "slow", "fast"), [("none", 1, 1), ("iau", 0.99, 0.11), ("filter", 0.99, 0.0)])
def test_a_background_holds_the_slow_wave_of_the_increment_and_little_of_the_fast(
    balance, slow, fast, tmp_path, command
):
    toy = waves(tmp_path, {"balance": balance}, 2, verification={"forecasts": {"length": "6h", "ensemble": True}})
    assert command(*toy.arguments()).code == 0
    before, analysis, after = (
        np.fft.rfft(read(toy, cycle, f"{stage}/member_002"))
        for cycle, stage in ((0, "background"), (0, "analysis"), (1, "background"))
    )
    left = {
        n: (after[n] / np.exp(12j * np.pi / p) - before[n]) / (analysis[n] - before[n]) for n, p in PERIOD_HOURS.items()
    }
    assert left[1] == pytest.approx(slow, abs=0.01) and left[5] == pytest.approx(fast, abs=0.09)
    assert (after[0] - analysis[0]).real / 40 == pytest.approx(0.6)
    assert np.array_equal(read(toy, 0, "forecast/2000010106/member_002"), read(toy, 1, "background/member_002"))
    assert xr.load_dataset(toy.run / "cycles/2000010106/background/member_002.nc")["precip"].values[0] == 6


@pytest.mark.parametrize("balance", ["none", "iau", "filter"])
def test_a_planted_bias_is_recovered_and_removed_from_every_forecast(balance, tmp_path, command):
    bias = {"gain": 0.5, "memory": 1, "length_km": 5000, "spin_up": "12h"}
    forecasts = {"forecasts": {"length": "6h", "start": "2000-01-03T12:00"}}
    toy = waves(tmp_path, {"balance": balance, "model_bias": bias}, 12, verification=forecasts)
    assert command(*toy.arguments()).code == 0
    assert not read(toy, 1, "model_bias").any()
    assert (read(toy, 2, "background/mean") - read(toy, 2, "truth")).mean() == pytest.approx(0.6, abs=0.1)
    np.testing.assert_allclose(read(toy, 11, "model_bias"), 0.6, atol=0.1)
    for forecast in (read(toy, 11, "background/mean"), read(toy, 10, "forecast/2000010318/mean")):
        assert (forecast - read(toy, 11, "truth")).mean() == pytest.approx(0, abs=0.06)


def test_smoothing_damps_a_spherical_harmonic_as_a_gaussian_does():
    grid = GlobalGrid.gaussian(32)
    sine = np.sin(np.radians(grid.locations()[0]))
    harmonic = np.polynomial.Legendre.basis(6)(sine)
    expected = 2 + harmonic * np.exp(-0.5 * 6 * 7 * (900 / 6371) ** 2)
    np.testing.assert_allclose(smooth(2 + harmonic, grid, 900), expected, atol=0.01)


def test_no_more_water_is_removed_than_there_is():
    state, bias = (xr.Dataset({"q": ("point", q)}) for q in ([3e-3, 1e-3, -1e-5], [2e-3, 2e-3, 2e-3]))
    np.testing.assert_allclose(remove_bias(state, bias)["q"], [1e-3, 0, -1e-5])


def test_every_estimate_survives_a_stop_a_rerun_retention_and_tiles(tmp_path, command):
    whole, parts = (waves(tmp_path / name, EVERYTHING, 6) for name in ("whole", "parts"))
    assert command(*whole.arguments()).code == 0
    assert command(*parts.arguments("cycles=4", "executor.analysis_tiles=3")).code == 0
    (parts.run / "cycles/2000010112/first_guess/member_002.nc").unlink()
    (parts.run / "cycles/2000010106/model_bias.nc").unlink()
    assert command(*parts.arguments()).code == 0
    assert output_bytes(parts.run) == output_bytes(whole.run)
    assert command("rerun", parts.run, "--cycle", "2000010118", "--later").code == 0
    assert_same_values(parts.run, whole.run)
    assert command(*parts.arguments("cycles=7", "retention.keep_cycles=1")).code == 0
    assert [path.parent.name for path in sorted(parts.run.glob("cycles/*/first_guess/member_001.nc"))] == [
        "first_guess"
    ] * 2
    last = read(parts, 6, "analysis/mean")
    assert command("rerun", parts.run, "--cycle", "2000010212").code == 0
    assert np.array_equal(read(parts, 6, "analysis/mean"), last)


def test_a_replaced_member_starts_from_its_analysis(tmp_path, command):
    toy = Toy(tmp_path, interval="12h", cycles=1, ensemble={"size": 6, "minimum": 4}, perturbations={})
    settings = ["analysis.balance=iau", "analysis.balance_span=12h"]
    assert command(*toy.arguments(*settings)).code == 0
    with xr.open_dataset(toy.run / "cycles/2000010100/first_guess/member_003.nc") as guess:
        (toy.control / f"fault {float(guess['x'][0])!r}").write_text('["crash", 1000]')
    assert command(*toy.arguments("cycles=3")).code == 0
    starts = {(start, float(first)) for start, first, *_ in toy.calls()}
    assert ("2000010112", read(toy, 1, "analysis/member_003")[0]) in starts
    assert ("2000010112", read(toy, 1, "analysis/member_002")[0]) not in starts


def test_additive_inflation_adds_the_runs_own_differences_and_also_takes_an_archive(tmp_path, command):
    plain, own = (
        waves(tmp_path / name, more, 4) for name, more in (("plain", {}), ("own", {"additive_inflation": {}}))
    )
    for toy in (plain, own):
        assert command(*toy.arguments()).code == 0
    samples = [xr.load_dataset(path)["x"].values for path in sorted((own.run / "archive").iterdir())]
    assert len(samples) == 2 and np.array_equal(
        read(own, 3, "analysis/member_001"), read(plain, 3, "analysis/member_001")
    )
    borrowing = waves(tmp_path / "borrowing", {"additive_inflation": {"path": str(own.run / "archive")}}, 1)
    assert command(*borrowing.arguments()).code == 0
    for toy, cycle, count in ((borrowing, 0, 1), (own, 4, 5)):
        assert command(*toy.arguments(f"cycles={count}")).code == command(*plain.arguments("cycles=5")).code == 0
        added = read(toy, cycle, "analysis/member_001") - read(plain, cycle, "analysis/member_001")
        assert abs(np.corrcoef(added, samples[0] - samples[1])[0, 1]) == pytest.approx(1)
        np.testing.assert_allclose(read(toy, cycle, "analysis/mean"), read(plain, cycle, "analysis/mean"), atol=1e-12)

    many = xr.Dataset({"x": (("member", "point"), np.zeros((4000, 40)))})
    time, random = datetime(2001, 1, 1, tzinfo=UTC), np.random.default_rng(0)
    drawn = draw_differences(AdditiveInflation(), own.run / "archive", time, many, {}, random)["x"]
    samples = [xr.load_dataset(path)["x"].values for path in (own.run / "archive").iterdir()]
    np.testing.assert_allclose(drawn.var(axis=0), np.var(samples, axis=0, ddof=1), rtol=0.1)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("analysis.balance=iau", "analysis.balance_span: 6h is not an even number of the model's 6h steps"),
        ("analysis.balance_span=6h", "analysis.balance_span: nothing is balanced"),
        ("analysis={method: none, model_bias: {}}", "analysis.model_bias: the method none makes no increment"),
        ("analysis={method: 4dvar, balance: filter}", "analysis.balance: the method 4dvar fits the model's own"),
    ],
)
def test_a_remedy_that_cannot_work_is_refused(setting, message, toy, command):
    refused = command(*toy.arguments(setting))
    assert refused.code == 2 and message in refused.err
