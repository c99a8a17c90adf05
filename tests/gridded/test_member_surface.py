"""The 2 m and 10 m values in a user's own files."""

from datetime import timedelta

import numpy as np
import pytest
import xarray as xr

from cycleda.base import netcdf
from cycleda.gridded import member_files
from cycleda.grids.surface import list_surface_offsets
from cycleda.models.external.exchange import read_first_state, read_output, write_input
from cycleda.observations.operators.hofx import observe
from cycleda.observations.table import make_table
from tests.cli.test_analyse import analyse  # noqa: F401
from tests.support.ensembles import TIME

# ruff: noqa: F811


def add_own_values(path, celsius=-10.0):
    member = xr.load_dataset(path)
    own = {"v": 0 * member["u"], "u10": 0.4 * member["u"][-1], "v10": 0 * member["ps"]}
    own |= {name: (0 * member["ps"] + celsius - drop) for name, drop in (("t2m", 0), ("d2m", 5))}
    for name in ("t2m", "d2m"):
        own[name].attrs["units"] = "degC"
    member.assign({name: field.variable for name, field in own.items()}).to_netcdf(path)
    return member


@pytest.mark.parametrize("tiles", [1, 2])
def test_an_analysis_starts_from_the_members_own_values_which_follow_its_increment(analyse, tmp_path, tiles):
    first, *_ = (add_own_values(tmp_path / f"m{index}.nc", -14.0 + index) for index in range(9))
    place = {name: first[name].values[5, 2].item() for name in ("latitude", "longitude")}
    table = make_table(time=TIME, platform="synop", station="A", variable="t", value=[266.0], height=0, **place)
    table.to_csv("obs.csv", index=False)
    assert (result := analyse(executor__analysis_tiles=tiles)).code == 0, result.err
    row = netcdf.read_table(tmp_path / "out/feedback.nc").iloc[0]
    before, after = (
        xr.load_dataset(f"out/{stage}/mean.nc")["t"].values[-1, 5, 2] for stage in ("background", "analysis")
    )
    assert [row["background"], row["background_spread"]] == pytest.approx([263.15, 7.5**0.5], abs=1e-3)
    assert row["analysis"] - row["background"] == pytest.approx(after - before, abs=1e-3)
    mean = netcdf.decode((tmp_path / "out/analysis/mean.nc").read_bytes())
    assert observe(mean, table) == pytest.approx(row["analysis"], abs=1e-3)
    assert not list_surface_offsets(xr.load_dataset("out/analysis/member_001.nc"))


def test_values_that_are_absurd_or_that_a_program_only_hands_on_are_not_used(analyse, tmp_path):
    add_own_values(start := tmp_path / "m0.nc"), add_own_values(tmp_path / "m1.nc", 260)
    assert not list_surface_offsets(member_files.read_state(tmp_path / "m1.nc", TIME, surface=True))
    given, end = read_first_state(start), TIME + timedelta(hours=6)
    defaults = write_input(tmp_path / "in.nc", given, TIME, start)
    assert not list_surface_offsets(read_output(tmp_path / "in.nc", given, defaults, TIME, end))
    add_own_values(tmp_path / "in.nc", -3.0)
    forecast = read_output(tmp_path / "in.nc", given, defaults, TIME, end)
    np.testing.assert_allclose(forecast["t"][-1] + forecast["t2m_offset"], 270.15, atol=1e-3)
    np.testing.assert_allclose(forecast["q"][-1] + forecast["q2m_offset"], 0.622 * 335 / 1e5, rtol=0.01)  # at -8 C
