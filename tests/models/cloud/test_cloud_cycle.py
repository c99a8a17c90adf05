import numpy as np
import pytest
import xarray as xr
import yaml

from benchmarks.cloud import SMALL
from cycleda.store import provenance


def run(command, tmp_path, **settings):
    plain = {"cycles": 1, "interval": "5min", "analysis": {"method": "none"}, "executor": {"kind": "inline"}}
    (tmp_path / "storm.yaml").write_text(yaml.safe_dump(plain | settings))
    return command("run", tmp_path / "storm.yaml", "--out", tmp_path / "run")


def test_an_unstable_step_stops_the_run_before_it_begins(command, tmp_path):
    (tmp_path / "gale").write_text("1000 300 14\n500 301 12 140 0\n20000 490 0 140 0\n")
    for model in ({"step": "60s"}, {"sounding": {"path": "gale"}}):
        outcome = run(command, tmp_path, start="2024-05-20T21:00", model={"kind": "cloud"} | model)
        assert outcome.code == 2
        assert "model.step" in outcome.err
        assert not (tmp_path / "run/cycles").exists()


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::cycleda.InputWarning")
def test_gridded_fields_start_the_model_over_a_real_radiosonde(command, tmp_path, sample_data):
    fields = sample_data / "states/bob1991/forecast_latlon.nc"
    sounding = {"path": str(sample_data / "obs/wrfda/obs_littler.dat"), "wind": [[0, 0, 0]]}
    model = SMALL | {"kind": "cloud", "altitude": 370, "top_km": 16, "sounding": sounding}
    outcome = run(
        command, tmp_path, start="1991-08-19T12:05", model=model, initial={"path": str(fields)}, ensemble={"size": 1}
    )
    assert outcome.code == 0, outcome.err
    forecast = provenance.read(tmp_path / "run/cycles/199108191205/background/mean.nc")
    with xr.open_dataset(fields) as given:
        wind = given["u"].sel(latitude=35, longitude=-97).values[2, 4]  # 12 UTC and 500 hPa
    found = {
        name: np.interp(500e2, forecast["level"] * forecast["ps"].mean(), forecast[name].mean(("y", "x")))
        for name in "tu"
    }
    assert found["t"] == pytest.approx(266.925, abs=0.7)
    assert found["u"] == pytest.approx(wind, abs=0.7)
    assert abs(forecast["w"]).max() < 1
