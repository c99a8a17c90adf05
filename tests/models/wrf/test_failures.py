"""WRF's ways of failing, and the mistakes that are refused before it runs."""

import re
import shutil
from datetime import timedelta
from pathlib import Path

import f90nml
import numpy as np
import pytest
import xarray as xr

from cycleda.base.errors import InputError, InputWarning, RunError
from cycleda.models.wrf.namelist import Namelist
from cycleda.settings.experiment import Experiment
from cycleda.settings.loading import validate_settings
from tests.support.wrf import MIDNIGHT, SIX_HOURS

DAY = [(MIDNIGHT + index * SIX_HOURS, SIX_HOURS) for index in range(4)]


def forecast(model, work, fault=""):
    Path(model.directory, "fault").write_text(fault)
    return model.forecast_in(work, model.first_state(MIDNIGHT), MIDNIGHT, [timedelta(0), SIX_HOURS / 2, SIX_HOURS])


def test_success_gives_a_state_at_each_lead(wrf, work):
    start, middle, end = forecast(wrf(allow_cfl=True), work(), "cfl")
    assert "precip" not in start and (middle["precip"] == 1).all() and (end["precip"] == 2).all()


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("fatal", "FATAL CALLED: ---- ERROR: Ran out of valid boundary conditions in file wrfbdy_d01$"),
        ("mpi", "FATAL CALLED: .*Ran out"),
        ("segv", r"signal 11 \(Segmentation fault\)"),
        ("nan", r"reported success, but .* 87.50% of THM is not finite"),
        ("cfl", "3 points exceeded v_cfl"),
        ("silent", "without its SUCCESS"),
        ("no output", "wrote no wrfout_d01_1991-08-19_06:00:00"),
    ],
)
def test_a_failure_is_caught_whatever_the_exit_status(wrf, work, fault, said):
    with pytest.raises(RunError, match=said):
        forecast(wrf(), work(), fault)


def test_an_earlier_attempts_success_line_does_not_count(wrf, work):
    (place := work()).log.write_text("wrf: SUCCESS COMPLETE WRF\n")
    with pytest.raises(RunError, match="without its SUCCESS"):
        forecast(wrf(), place, "silent")


@pytest.mark.parametrize("value", [900, np.nan])
def test_an_absurd_state_never_reaches_wrf(wrf, work, value):
    state = wrf().first_state(MIDNIGHT)
    state["u"][5, 5, 5] = value
    with pytest.raises(RunError, match="absurd: u "):
        wrf().run(state, MIDNIGHT, [SIX_HOURS], work())


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"domains": {"max_dom": 2}}, "max_dom is 2"),
        ({"domains": {"num_moves": 3}}, "moving nest"),
        ({"domains": {"e_vert": 31}}, "e_vert is 31, but .* 25"),
        ({"domains": {"dx": ["3e4", "10000"]}}, "dx is 30000"),
        ({"domains": {"time_step": 600}}, "up to 540 s"),
        ({"domains": {"time_step": 350}}, "does not end at 21600 s"),
        ({"dynamics": {"use_theta_m": 0}}, "use_theta_m is 0"),
        ({"physics": {"sf_surface_physics": 2}}, "sf_surface_physics is 2"),
        ({"physics": {"sst_update": 1}}, "wrflowinp_d01"),
        ({"bdy_control": {"specified": ".FALSE."}}, "specified is false"),
        ({"bdy_control": {"spec_bdy_width": 10}}, "spec_bdy_width is 10"),
    ],
)
def test_a_namelist_that_disagrees_is_refused_by_key(wrf, options, said):
    with pytest.raises(InputError, match=f"namelist.input: .*{said}"):
        wrf(options=options).check(DAY)


def test_what_a_namelist_leaves_out_is_taken_from_the_files(wrf, work, case, tmp_path):
    text = re.sub(r".*(e_we|use_theta_m|specified).*\n", "", (case / "namelist.input").read_text())
    (tmp_path / "short").write_bytes(text.upper().replace("\n", "\r\n").encode("utf-16"))
    model, place = wrf(namelist=tmp_path / "short"), work()
    model.set_up(model.first_state(MIDNIGHT), MIDNIGHT, [SIX_HOURS], place)
    written = f90nml.read(place.folder / "namelist.input")
    assert (written["domains"]["e_we"], written["dynamics"]["use_theta_m"], written["bdy_control"]["specified"]) == (
        43,
        1,
        True,
    )


@pytest.mark.parametrize(("name", "step"), [("meso", 60), ("tc", 200)])
def test_other_peoples_namelists_keep_their_values(sample_data, name, step):
    namelist = Namelist.read(path := sample_data / f"states/wrf/namelist.input.{name}")
    written = f90nml.reads(namelist.for_forecast(MIDNIGHT, [SIX_HOURS], None, 0, 0).text())
    assert namelist.step_seconds == step and written["time_control"]["start_year"] == 1991
    assert all(dict(written[group]) == dict(f90nml.read(path)[group]) for group in ("domains", "physics"))


@pytest.mark.parametrize("text", ["", "&domains\n dx = 'open\n/", "&domains\n e_we = 3,\n", "start: 1991\n"])
def test_a_broken_namelist_is_named(tmp_path, text, capsys):
    (tmp_path / "mine").write_text(text)
    with pytest.raises(InputError, match="mine: "):
        Namelist.read(tmp_path / "mine")
    assert not capsys.readouterr().out


def test_boundaries_must_cover_every_forecast(wrf, case):
    wrf().check(DAY)
    with pytest.raises(InputError, match=r"none after 1991-08-20T00:00:00Z: .*wrfbdy_d01 runs from"):
        wrf().check([*DAY, (MIDNIGHT + SIX_HOURS, 6 * SIX_HOURS)])


def test_boundaries_that_begin_late_are_refused(wrf, work, tmp_path):
    model, place = wrf(), work()
    model.set_up(model.first_state(DAY[1][0]), DAY[1][0], [SIX_HOURS], place)
    with pytest.raises(InputError, match=r"none after 1991-08-19T00.* runs from 1991-08-19T06"):
        wrf(boundaries=place.folder / "wrfbdy_d01").check(DAY[:1])


@pytest.mark.parametrize(
    ("key", "name", "said"),
    [
        ("boundaries", "states/wrf/wrfbdy_d01", "west_east is 81, but 42"),
        ("boundaries", "wrf_runs/bob1991/wrfinput_d01_1991-08-19_00.nc", "lacks md___thisbdytime"),
        ("boundaries", "absent", "there is no .*absent"),
        ("inputs", "wrf_runs/bob1991/wrfinput_d01_1991-08-19_06.nc", "is for 1991-08-19T06"),
        ("inputs", "wrf_runs/bob1991/namelist.input", "cannot be read as netCDF"),
        ("inputs", "absent_{time:%H}", "model.inputs: there is no .*absent_00"),
        ("directory", "obs", "model.directory: .*wrf.exe is not a program"),
    ],
)
def test_a_wrong_file_is_named(wrf, sample_data, key, name, said):
    with pytest.raises(InputError, match=said):
        wrf().model_copy(update={key: str(sample_data / name)}).check(DAY)


def test_a_moving_nest_is_refused(wrf, sample_data):
    with pytest.raises(InputError, match="moving nest"):
        wrf(inputs=sample_data / "states/wrf/wrfout_katrina_2005-08-28_12.nc").example()


@pytest.mark.parametrize(
    ("cut", "said"),
    [
        (lambda file: file.drop_vars(["THM", "MUB"]), "lacks MUB, THM"),
        (lambda file: file.isel(bottom_top=slice(14), bottom_top_stag=slice(15)), "15 of its 25 levels"),
    ],
)
def test_a_cut_down_input_is_refused(wrf, case, tmp_path, cut, said):
    with xr.open_dataset(case / "wrfinput_d01_1991-08-19_00.nc", decode_cf=False) as file:
        cut(file).to_netcdf(tmp_path / "cut.nc")
    with pytest.raises(InputError, match=said):
        wrf(inputs=tmp_path / "cut.nc").check(DAY)


def test_one_wrfinput_serves_with_a_warning(wrf, case):
    with pytest.warns(InputWarning, match="00.nc is for 1991-08-19T00:00:00Z alone. 3 forecasts take an older sea"):
        wrf(inputs=case / "wrfinput_d01_1991-08-19_00.nc").check(DAY)


@pytest.mark.parametrize(
    ("perturbations", "said"),
    [
        ({"scheme": "spht"}, "scheme: WRF cannot perturb its dynamics"),
        ({"scheme": "sppt", "sppt": {"taper": True}}, "sppt.taper"),
    ],
)
def test_what_wrf_cannot_perturb_is_refused(wrf, perturbations, said):
    given = {"start": "1991081906", "cycles": 1, "model": wrf().model_dump(), "analysis": {"method": "none"}}
    with pytest.raises(InputError, match=f"perturbations.{said}"):
        validate_settings(Experiment, given | {"perturbations": perturbations}, "file")


def test_the_users_own_step_makes_each_interval_once(wrf, work, case, tmp_path):
    script = 'grep -q "start_hour = $((1$2 - 100))$" namelist.input && echo $2 >> "$1" && '
    script += 'cp "$0"/wrfinput_d01_1991-08-19_$2.nc wrfinput_d01 && cp "$0"/wrfbdy_d01 .'
    made = {key: tmp_path / f"made/{key}_{{time:%d%H}}" for key in ("inputs", "boundaries")}
    model = wrf(prepare=["sh", "-c", script, str(case), str(tmp_path / "calls"), "{start:%H}"], **made)
    model.check(DAY)
    for _ in range(2):
        model.set_up(model.first_state(MIDNIGHT), MIDNIGHT, [2 * SIX_HOURS], work())
    assert (tmp_path / "calls").read_text().split() == ["00", "06"]
    shutil.rmtree(tmp_path / "made")
    with pytest.raises(RunError, match=r"model.prepare left no wrfinput_d01.*prepare.log"):
        wrf(prepare="true", **made).check(DAY)
