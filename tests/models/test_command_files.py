"""The files that a user's program reads and writes."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import xarray as xr
import yaml

from cycleda.base.errors import RunError
from cycleda.models.external.exchange import read_first_state, read_output, write_increment, write_input
from tests.gridded.test_members import TABLE
from tests.support.member_layouts import add_riders, assert_same_riders, disguise, make_member

START = datetime(2024, 3, 10, 12, tzinfo=UTC)
END = START + timedelta(hours=6)


def test_every_forecast_gets_the_layout_and_the_further_variables_of_the_first_state(tmp_path, command):
    state = disguise(make_member(0), 0)
    add_riders(state, [dim for dim in state.dims if dim.startswith("l")][:2]).to_netcdf(tmp_path / "start.nc")
    TABLE.assign(time=END).to_csv(tmp_path / "obs.csv", index=False)
    program = [
        "sh",
        "-c",
        'cp "$0" "$1" && cp "$0" "$2"',
        "{input}",
        "{output}",
        f"{tmp_path}/in_{{start:%H}}_{{member}}.nc",
    ]
    settings = {
        "start": "2024-03-10T18",
        "cycles": 2,
        "model": {"kind": "command", "state": "start.nc", "command": program},
        "ensemble": {"size": 2},
        "observations": {"sources": [{"path": "obs.csv"}]},
        "executor": {"kind": "inline", "retries": 0},
    }
    (tmp_path / "e.yaml").write_text(yaml.safe_dump(settings))
    assert (result := command("run", tmp_path / "e.yaml", "--out", tmp_path / "run")).code == 0, result.err
    inputs = list(tmp_path.glob("in_*.nc"))
    assert len(inputs) == 6
    assert "7 passed on to the program without being analysed (sst, soil, snow, mask, seeds, step, w)" in result.err
    for path in inputs:
        assert_same_riders(path, tmp_path / "start.nc")
    free = xr.load_dataset(tmp_path / "in_18_0.nc", decode_times=False)
    assert xr.decode_cf(free)["time"].dt.strftime("%m-%d %H").item() == "03-10 18"
    for name, variable in state.data_vars.variables.items():
        np.testing.assert_allclose(free[name], variable, atol=0.3 * np.ptp(variable.values))
        assert (free[name].dims, free[name].attrs) == (variable.dims, variable.attrs)
    stored = xr.load_dataset(tmp_path / "run/cycles/2024031100/free.nc")
    assert stored["soil"].encoding["dtype"] == np.int16 and stored["sst"].isnull().any()


@pytest.fixture
def answer(tmp_path):
    """Run a program that is a function of its input."""
    add_riders(make_member(0), ("latitude", "longitude")).to_netcdf(tmp_path / "start.nc")
    given = read_first_state(tmp_path / "start.nc", START)

    def call(program):
        defaults = write_input(tmp_path / "input.nc", given, START, tmp_path / "start.nc")
        program(xr.load_dataset(tmp_path / "input.nc")).to_netcdf(tmp_path / "output.nc")
        return given, read_output(tmp_path / "output.nc", given, defaults, START, END)

    return call


def test_a_region_cut_across_the_edge_reaches_the_program_as_it_was(tmp_path):
    first = make_member(0).isel(longitude=[0, 1, 2, 16, 17])
    first.to_netcdf(tmp_path / "start.nc")
    given = read_first_state(tmp_path / "start.nc", START)
    defaults = write_input(tmp_path / "input.nc", given, START, tmp_path / "start.nc")
    state = xr.load_dataset(tmp_path / "input.nc")
    np.testing.assert_array_equal(state["t"], first["t"])
    state.drop_vars(state.coords).to_netcdf(tmp_path / "output.nc")
    np.testing.assert_array_equal(read_output(tmp_path / "output.nc", given, defaults, START, END)["t"], given["t"])


def warm(hours, units="hours since 2024-03-10 12:00"):
    def program(state):
        time = xr.DataArray(hours, dims="time", attrs={"units": units})
        return state.assign(t=state["t"] + time.drop_attrs()).assign_coords(time=time)

    return program


@pytest.mark.parametrize(
    ("program", "warming"),
    [
        (warm([3, 6]), 6),
        (warm([3, 6, 9]), 6),
        (warm([0]), 0),
        (warm([1, 2], "hours"), 2),
        (lambda state: state.assign_attrs(valid_time="2024-03-10T18:00Z"), 0),
        (lambda state: state[["u", "v", "t", "q", "ps"]].drop_vars(state.coords).drop_attrs(), 0),
        (lambda state: state.assign(t=(state["t"] - 272.15).assign_attrs(units="degC")).transpose(), 1),
    ],
)
def test_the_record_for_the_end_is_taken_or_else_an_undated_one(answer, program, warming):
    given, forecast = answer(program)
    np.testing.assert_allclose(forecast["t"] - given["t"], warming, atol=1e-9)
    assert "sst" in forecast


@pytest.mark.parametrize(
    ("program", "cause"),
    [
        (warm([0, 1, 2]), "^its output.nc ends at 2024-03-10T14:00.* none for 2024-03-10T18:00"),
        (warm([12]), "2024-03-11T00:00"),
        (lambda state: state.assign_attrs(valid_time="2024-03-10T15:00Z"), "ends at 2024-03-10T15:00"),
        (lambda state: state.drop_vars("u"), "lacks the variable u"),
        (lambda state: state.isel(latitude=slice(1, None)), "is on"),
    ],
)
def test_a_forecast_for_another_time_or_grid_fails(answer, program, cause):
    with pytest.raises(RunError, match=cause):
        answer(program)


@pytest.mark.parametrize("disguised", [False, True])
def test_an_increment_has_the_names_axes_and_units_of_the_input(tmp_path, disguised):
    """Adding it to the input, as a program would, gives the state plus cycleda's increment."""
    (disguise(make_member(0), 0) if disguised else make_member(0)).to_netcdf(template := tmp_path / "start.nc")
    state, other = read_first_state(template, START), make_member(1)
    increment = {name: other[name].values - make_member(0)[name].values for name in ("u", "t", "q", "ps")}
    write_input(tmp_path / "input.nc", state, START, template)
    write_increment(tmp_path / "increment.nc", state, increment, START, template)
    file, change = (xr.load_dataset(tmp_path / f"{name}.nc", decode_times=False) for name in ("input", "increment"))
    for name, variable in change.data_vars.variables.items():
        assert (variable.dims, variable.attrs.get("units")) == (file[name].dims, file[name].attrs.get("units"))
        file[name] = variable.dims, file[name].values + variable.values, file[name].attrs
    file.to_netcdf(tmp_path / "sum.nc")
    total = read_first_state(tmp_path / "sum.nc")
    for name in ("u", "v", "t", "q", "ps"):
        expected = increment.get(name, 0)
        np.testing.assert_allclose(total[name] - state[name], expected, atol=1e-3 * float(state[name].std()))
