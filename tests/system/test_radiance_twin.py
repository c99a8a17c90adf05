"""The example radiance-twin at T21: the bias is carried between cycles, and reported."""

import pandas as pd
import pytest

from cycleda.base.netcdf import read_table
from tests.manual.pages import ROOT
from tests.manual.test_pages import short_spin_up  # noqa: F401
from tests.support.runs import output_bytes

pytestmark = [pytest.mark.system, pytest.mark.usefixtures("short_spin_up")]

SMALL = ("model.truncation=21", "ensemble.size=4", "cycles=3", "twin.sites=100")
SATELLITE = "twin.satellites=[{scan_seconds: 400, channels: [6, 7, 11], bias: [5, 1]}]"


@pytest.fixture
def run_twin(tmp_path, command):
    def call(name, *changes):
        options = [f"--set={change}" for change in (*SMALL, SATELLITE, *changes)]
        done = command("run", ROOT / "docs/examples/radiance-twin.yaml", "--out", tmp_path / name, *options)
        assert done.code == 0, done.err
        return done

    return call


def read_scan_slopes(cycle):
    return (read_table(cycle / "bias.nc")["scan_1"] * 3**0.5).tolist()


def test_the_bias_is_carried_on_a_resume_and_reported(run_twin, command, tmp_path):
    impact = "verification.impact={}"
    assert "channel 11 are not used: the model's top is too low" in run_twin("whole", impact).err
    for cycles in (1, 3):
        run_twin("resumed", impact, f"cycles={cycles}")
    assert output_bytes(tmp_path / "whole") == output_bytes(tmp_path / "resumed")
    *_, before, last = sorted(tmp_path.glob("whole/cycles/*"))
    assert read_scan_slopes(last) == pytest.approx([1, 1], abs=0.2)
    applied = read_table(last / "feedback.nc").query("channel == 7 and scan_position in (15, 16)")["bias_correction"]
    assert applied.mean() == pytest.approx(
        read_table(before / "bias.nc").eval("constant - 1.114 * scan_2")[1], abs=0.03
    )

    assert command("report", tmp_path / "whole").code == 0
    channels, kinds = (
        pd.read_csv(tmp_path / f"whole/report/data/{name}.csv") for name in ("radiance-channels", "impact-platforms")
    )
    assert channels["channel"].tolist() == [6, 7]
    assert (channels["raw_mean"] > 3).all() and (channels["corrected_mean"].abs() < 0.5).all()
    assert channels["impact"].sum() == pytest.approx(kinds.set_index("platform")["impact"]["radiance"])
    assert "amsua-223: departures by scan position" in (tmp_path / "whole/report/index.html").read_text()
