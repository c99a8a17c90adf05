"""Namelists and files as WRF's users have them."""

import shutil
from pathlib import Path

import f90nml
import netCDF4
import numpy as np
import pytest

from cycleda.base.errors import InputError, InputWarning
from tests.support.wrf import MIDNIGHT, SIX_HOURS

FIRST, ONE = "wrfinput_d01_1991-08-19_00.nc", [(MIDNIGHT, SIX_HOURS)]


def set_up(model, place, start=MIDNIGHT):
    model.check([(start, SIX_HOURS)])
    model.set_up(model.first_state(start), start, [SIX_HOURS], place)
    return f90nml.read(place.folder / "namelist.input")


def edited(path, folder, **attributes):
    with netCDF4.Dataset(copy := shutil.copyfile(path, folder / path.name), "r+") as file:
        file.setncatts(attributes)
    return copy


def test_a_physics_suite_stands_for_noah(wrf, work, case, tmp_path):
    physics = {"physics_suite": "CONUS", "sf_surface_physics": -1}
    noah = edited(case / FIRST, tmp_path, SF_SURFACE_PHYSICS=np.int32(2))
    assert set_up(wrf(inputs=noah, physics=physics), work())["physics"]["sf_surface_physics"] == -1
    with pytest.raises(InputError, match=r"sf_surface_physics is 2, but .* made with 1"):
        wrf(physics=physics).check(ONE)


def test_every_input_is_stamped_as_a_cold_start(wrf, work, case, tmp_path):
    """With all_ic_times, real.exe gives each file the first one's SIMULATION_START_DATE."""
    later = edited(case / "wrfinput_d01_1991-08-19_06.nc", tmp_path, SIMULATION_START_DATE="1991-08-19_00:00:00")
    set_up(wrf(inputs=later), place := work(), MIDNIGHT + SIX_HOURS)
    with netCDF4.Dataset(place.folder / "wrfinput_d01") as file:
        assert (file.SIMULATION_START_DATE, file.GMT) == ("1991-08-19_06:00:00", 6)


def test_the_output_of_ndown_is_a_domain_of_its_own(wrf, work, case, tmp_path):
    assert set_up(wrf(inputs=edited(case / FIRST, tmp_path, GRID_ID=np.int32(2))), work())["domains"]["max_dom"] == 1


def test_several_boundary_files_become_one(wrf, work):
    options = {"bdy_control": {"multi_bdy_files": True}, "time_control": {"bdy_inname": "wrfbdy_d<domain>_<date>"}}
    written = set_up(wrf(options=options), work())
    assert "multi_bdy_files" not in written["bdy_control"] and "bdy_inname" not in written["time_control"]


def test_every_stochastic_scheme_is_off_for_a_forecast_that_is_no_member(wrf, work):
    schemes = dict.fromkeys(("perturb_bdy", "rand_perturb", "multi_perturb", "spp_pbl"), 1)
    model = wrf(options={"stoch": schemes})
    assert not any(set_up(model, work())["stoch"].values())
    assert schemes.items() <= set_up(model, work(member=2))["stoch"].items()


def test_the_iofields_file_comes_along(wrf, work, case, tmp_path):
    namelist = shutil.copyfile(case / "namelist.input", tmp_path / "mine")
    model = wrf(namelist=namelist, options={"time_control": {"iofields_filename": "lists/more.txt"}})
    with pytest.raises(InputError, match=r"iofields_filename is 'lists/more.txt', which is neither"):
        model.check(ONE)
    (tmp_path / "lists").mkdir()
    (tmp_path / "lists/more.txt").write_text("+:h:0:RTHRATEN\n")
    name = set_up(model, place := work())["time_control"]["iofields_filename"]
    assert (place.folder / name).read_text() == "+:h:0:RTHRATEN\n"


@pytest.mark.system
def test_thompsons_tables_are_computed_once(wrf, work, tmp_path, monkeypatch):
    monkeypatch.setenv("CYCLEDA_CACHE", str(tmp_path / "cache"))
    model, places = wrf(physics={"mp_physics": 8}), [work(), work()]
    for place in places:
        model.forecast_in(place, model.first_state(MIDNIGHT), MIDNIGHT, [SIX_HOURS])
    shutil.rmtree(places[0].folder)
    assert (places[1].folder / "freezeH2O.dat").read_text() == "computed in work 0"
    assert not list(Path(model.directory).glob("*.dat"))


def test_a_carried_name_has_any_case_and_a_wrong_one_is_told(wrf, work):
    assert "wrf_XLAND" in wrf(also_carry=["xland"]).first_state(MIDNIGHT)
    with pytest.warns(InputWarning, match=r"also_carry: .* has no XLNAD, .* Did you mean 'XLAND'"):
        wrf(also_carry=["XLNAD"]).check(ONE)
    model = wrf(also_carry=["XLAND"])
    Path(model.directory, "fault").write_text("terse")
    with pytest.raises(InputError, match="also_carry: WRF does not write XLAND to its wrfout"):
        model.forecast_in(work(), model.first_state(MIDNIGHT), MIDNIGHT, [SIX_HOURS])


def test_the_state_of_p3_and_of_aerosols_is_carried(wrf, case, tmp_path):
    names = "QIR", "QIB", "QZI", "QICE2", "QNWFA", "QNIFA"
    with netCDF4.Dataset(path := edited(case / FIRST, tmp_path), "r+") as file:
        for name in names:
            file.createVariable(name, "f4", file["T"].dimensions)[0] = 1
    assert {f"wrf_{name}" for name in names} <= set(wrf().own_state(path, MIDNIGHT).data_vars)
