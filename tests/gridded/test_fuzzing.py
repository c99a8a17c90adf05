"""Damaged files and attributes are read or refused by name, and nothing else happens."""

import re
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from cycleda import InputError, open_fields
from cycleda.gridded import member_files, netcdf_files
from cycleda.gridded.cf_times import get_time_units
from cycleda.gridded.rain_records import open_rain_records
from tests.gridded.test_members import TIME
from tests.support.member_layouts import disguise, make_member

pytestmark = pytest.mark.filterwarnings("ignore")


def read_fields(path):
    with open_fields(path) as fields:
        fields.load()


def read_member(path):
    member_files.restore_layout(path, TIME, member_files.read_state(path, TIME))


def read_rain(path):
    open_rain_records(path, None, None, "background").read(0, 0)


@pytest.mark.parametrize(("kind", "aim"), [("NETCDF3_64BIT", rb"units|CDF"), ("NETCDF4", rb"TREE|GCOL|OHDR")])
def test_damaged_structures(tmp_path, monkeypatch, kind, aim):
    monkeypatch.setattr(netcdf_files, "MAX_PROBE_SECONDS", 0.5)
    member = disguise(make_member(0), 0)
    surface = next(each for each in member.data_vars.values() if each.ndim == 3)
    member.assign(tp=(0 * surface + 1).assign_attrs(units="mm")).to_netcdf(tmp_path / "whole.nc", format=kind)
    whole, random, outcomes = (tmp_path / "whole.nc").read_bytes(), np.random.default_rng(0), Counter()
    starts = [found.start() for found in re.finditer(aim, whole)]
    for number in range(30 if kind != "NETCDF4" else 6):
        content = bytearray(whole)
        content[random.choice(starts) + random.integers(60)] = random.integers(256)
        (path := tmp_path / f"{number}.nc").write_bytes(content)
        for read in (read_fields, read_member, read_rain):
            try:
                read(path)
            except InputError as error:
                outcomes["named" if path.name in str(error) else str(error)] += 1
    assert set(outcomes) == {"named"}


@given(st.from_regex(r"\w{1,6} since -?\d{1,5}(-\d\d?){0,2}[T ]?[\d:.]{0,9} ?[-+\w:/()]{0,7}", fullmatch=True))
def test_time_units_get_an_explicit_zone_or_are_refused(units):
    with suppress(ValueError):
        assert re.search(r" [+-]\d\d:\d\d$", get_time_units(xr.Variable((), 0, {"units": units}))[0])
