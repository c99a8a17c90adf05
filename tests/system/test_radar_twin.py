"""The template radar-twin on a very small grid: 4D-Var with the cloud model, and tuning on its departures."""

from datetime import UTC, datetime

import numpy as np
import pytest
import yaml

from cycleda.settings.templates import template_path
from cycleda.store import provenance
from cycleda.store.run import Cycle

pytestmark = pytest.mark.system

SMALL = ("model.columns=10", "model.rows=8", "model.levels=10", "model.spacing_km=5", "twin.radars.spacing_km=2.5")
SHORT = ("interval=10min", "analysis.window=10min", "analysis.minimization.max_iterations=4")


def test_radars_draw_the_storm_towards_the_truth_and_tune_its_statistics(tmp_path, command):
    run, changes = tmp_path / "run", [f"--set={change}" for change in (*SMALL, *SHORT)]
    assert (done := command("run", template_path("radar-twin"), "--out", run, *changes)).code == 0, done.err
    files = Cycle(run, datetime(2024, 5, 20, 21, 10, tzinfo=UTC)).files
    truth, free, analysis = map(provenance.read, (files.truth, files.free, files.member("analysis", 1)))
    for name in ("u", "v", "qr"):
        assert np.square(analysis[name] - truth[name]).mean() < 0.8 * np.square(free[name] - truth[name]).mean(), name
    assert provenance.read(run / "covariance.nc").attrs["storm_scale"] and analysis["qr"].min() > -1e-4

    assert (done := command("tune", run, "--iterations", 1)).code == 0, done.err
    tuned = yaml.safe_load((run / "tuning/tuned.yaml").read_text())
    assert 2 < tuned["analysis"]["covariance"]["length_km"]["qr"] < 15
    assert 1 < tuned["observations"]["error_factors"]["radar"]["radial_velocity"] < 3
    assert command("check", run / "tuning/tuned.yaml").code == 0
