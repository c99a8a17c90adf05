"""A twin with a polar orbiter, on a model in which the air stands still."""

from datetime import timedelta
from importlib.metadata import EntryPoint
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from cycleda.analysis.covariance.generic import generic_covariance
from cycleda.base.netcdf import encode, read_table
from cycleda.extend import Model
from cycleda.grids.sphere import GlobalGrid
from cycleda.models import MODELS
from cycleda.observations.satellite.settings import SimulatedSatellite
from cycleda.observations.satellite.simulation import count_orbit_values
from cycleda.observations.satellite.surface import is_land
from tests.support.atmospheres import balanced_ensemble
from tests.support.runs import output_bytes

SATELLITE = {"scan_seconds": 600, "channels": [6, 11], "bias": [5, 1]}


class StillAir(Model):
    kind: str = "still"
    cheap = True

    @property
    def time_step(self):
        return timedelta(hours=1)

    def grid(self):
        return GlobalGrid.gaussian(8)

    def forecast(self, state, start, leads, perturbations):
        return [state[["u", "v", "t", "q", "ps"]].copy(deep=True) for _ in leads]

    def climate(self, time, random):
        while True:
            state = balanced_ensemble(self.grid(), 1, 4000, random.integers(2**31)).isel(member=0)
            yield state.assign(t=state["t"].mean(["latitude", "longitude"]) + 0.3 * state["u"] / state["u"].std())

    def linearized(self, state, start, leads):
        return SimpleNamespace(
            states=self.forecast(state, start, leads, None),
            tangent=lambda increment: [increment] * len(leads),
            adjoint=lambda forcings: {name: sum(one[name] for one in forcings) for name in forcings[0]},
        )


@pytest.fixture
def run_twin(tmp_path, command, monkeypatch):
    monkeypatch.setitem(MODELS._outside, "still", EntryPoint("still", f"{__name__}:StillAir", MODELS.group))
    monkeypatch.chdir(tmp_path)
    settings = {
        "start": "2024-01-15T00:00",
        "cycles": 3,
        "model": "still",
        "ensemble": {"size": 4},
        "perturbations": {"scheme": "none"},
        "twin": {"sites": 30, "land_only": True, "satellites": [SATELLITE]},
        "observations": {
            "radiances": {"max_share_above_top": 0.6, "bias_correction": {"memory": 100, "air_mass": False}}
        },
        "analysis": {"localization": {"sigma_km": 3000}},
        "executor": {"kind": "inline"},
    }
    (tmp_path / "twin.yaml").write_text(yaml.safe_dump(settings))

    def call(name, *changes):
        done = command("run", "twin.yaml", "--out", name, *(f"--set={change}" for change in changes))
        assert done.code == 0, done.err
        return done

    return call


def test_the_bias_is_carried_on_a_resume_and_reported(run_twin, command, tmp_path):
    impact = "verification.impact={}"
    assert "channel 11 are not used: the model's top is too low" in run_twin("whole", impact).err
    for cycles in (1, 3):
        run_twin("resumed", impact, f"cycles={cycles}")
    assert output_bytes(tmp_path / "whole") == output_bytes(tmp_path / "resumed")
    *_, before, last = sorted(tmp_path.glob("whole/cycles/*"))
    assert read_table(last / "bias.nc")["scan_1"].item() * 3**0.5 == pytest.approx(1, abs=0.1)
    feedback = read_table(last / "feedback.nc")
    at_nadir = feedback.query("scan_position in (15, 16) and flag == 'assimilated'").groupby("scan_position")
    carried = read_table(before / "bias.nc").eval("constant - 1.114 * scan_2").item()
    assert at_nadir["bias_correction"].mean().mean() == pytest.approx(carried, abs=1e-4)
    assert is_land(*feedback.query("platform == 'sonde'")[["latitude", "longitude"]].to_numpy().T).all()
    spots = feedback.query("platform == 'radiance'")
    assert spots["latitude"].abs().max() > 80
    assert len(spots) == count_orbit_values(SimulatedSatellite(**SATELLITE), timedelta(hours=6))

    assert command("report", "whole").code == 0
    row, kinds = (pd.read_csv(f"whole/report/data/{name}.csv") for name in ("radiance-channels", "impact-platforms"))
    assert row[["channel", "raw_mean", "corrected_mean"]].to_numpy()[0] == pytest.approx([6, carried, 0], abs=0.3)
    assert row["impact"].item() == pytest.approx(kinds.set_index("platform")["impact"]["radiance"])
    assert "amsua-223: departures by scan position" in (tmp_path / "whole/report/index.html").read_text()


def test_in_still_air_4dvar_is_3dvar(run_twin, tmp_path):
    state = next(StillAir().climate(None, np.random.default_rng(0)))
    (tmp_path / "b.nc").write_bytes(encode(generic_covariance(state, "univariate")))
    common = "cycles=1", "ensemble.size=1", "analysis.covariance.path=b.nc", "analysis.minimization.tolerance=1e-5"
    for method in ("3dvar", "4dvar"):
        run_twin(method, f"analysis.method={method}", *common, "twin.errors={t: 0.3}")
    three, four = (tmp_path / method / "cycles/2024011500" for method in ("3dvar", "4dvar"))
    pd.testing.assert_frame_equal(read_table(three / "bias.nc"), read_table(four / "bias.nc"), atol=1e-3)
    analyses = [xr.load_dataset(cycle / "analysis/mean.nc")["t"] for cycle in (three, four)]
    np.testing.assert_allclose(*analyses, atol=2e-3)
    assert np.abs(analyses[0] - xr.load_dataset(three / "background/mean.nc")["t"]).max() > 0.1
