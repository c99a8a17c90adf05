"""Every model, reader, operator and check of ours keeps its contract. A new one may need a line in a table here."""

import sys
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cycleda.extend import Model, QualityFilter
from cycleda.models import MODELS
from cycleda.observations.operators import OPERATORS
from cycleda.observations.qc import screening
from cycleda.observations.radar.operators import GateOperator
from cycleda.observations.readers import READERS
from cycleda.observations.rows import Rows
from cycleda.observations.writers import write_observations
from cycleda.testing import check_filter, check_linearized, check_model, check_operator, check_reader
from tests.observations import synthetic
from tests.observations.readers import (
    test_gsi_diag,
    test_ioda,
    test_madis,
    test_prepbufr,
    test_text_fuzzing,
    test_wmo_bufr,
)
from tests.support import downloads, wrf
from tests.support.atmospheres import REGIONS, balanced_ensemble
from tests.support.storms import CENTRE, storm

pytestmark = pytest.mark.filterwarnings("ignore::cycleda.InputWarning")

AUGUST = datetime(1991, 8, 17, 6, tzinfo=UTC)
SMALL_STORM = {"columns": 10, "rows": 8, "levels": 10, "spacing_km": 3, "bubbles": [{}], "spin_up": "10min"}
OB_RADAR = (
    b"TOTAL NUMBER =  1\n#-----------------#\n\n"
    b"RADAR           ONE -97.000    35.000     300.0  2020-01-01_00:00:00     1     1\n#-----#\n\n"
    b"FM-128 RADAR   2020-01-01_00:00:00        35.200       -97.100     300.0       1\n"
    b"         2000.0       5.000   0       2.000        30.000   0       5.000  \n"
)
OB_ASCII = (
    b"TOTAL = 1, MISS. =-888888.,\nINFO_FMT = (A6,A19,A1,I2,3F3.0,A2)\n"
    b"SRFC_FMT = (2(F7.0,I2,F2.0))\nEACH_FMT = (7(F6.0,I2,F2.0))\n"
    b"#--#\nFM-35 2020-01-02_00:00:00  1 10 20  5 A\n 101300 0 1      2 0 1\n"
    + b"".join(b"%6d 0 1" % value for value in (85000, 10, 270, 1500, 280, 275, 70))
    + b"\n"
)


class Given:
    """An empty folder, and the sample data for a case that asks for it."""

    def __init__(self, request):
        self.folder, self._request = request.getfixturevalue("tmp_path"), request

    @property
    def sample_data(self):
        return self._request.getfixturevalue("sample_data")


def cases(names, slow):
    return [pytest.param(name, marks=[pytest.mark.system] * (name in slow)) for name in names]


def in_its_climate(model, start=AUGUST):
    return {"model": model, "state": next(model.climate(start, np.random.default_rng(0))), "start": start}


DRIFT = """
import shutil, sys, netCDF4
with netCDF4.Dataset(shutil.copy(*sys.argv[1:3]), "a") as file:
    file["t"][:] += float(sys.argv[3]) / 3600
"""


def a_command(given):
    balanced_ensemble(REGIONS["lambert across 180"], 1, 300).isel(member=0).to_netcdf(given.folder / "state.nc")
    words = [sys.executable, "-c", DRIFT, "{input}", "{output}", "{seconds}"]
    model = MODELS["command"](command=words, state=str(given.folder / "state.nc"))
    return {"model": model, "state": model.example(), "lead": timedelta(hours=1)}


def wrf_by_a_stand_in(given):
    program = wrf.install_fake_wrf(given.folder) / "wrf.exe"
    program.write_text(program.read_text().replace('file["TSK"]', 'file["U"]'))  # so that the state moves on
    model = wrf.bob_model(given.sample_data, given.folder)
    return {"model": model, "state": model.first_state(wrf.MIDNIGHT), "start": wrf.MIDNIGHT, "lead": timedelta(hours=1)}


# Kind -> a function from `Given` to the arguments of check_model.
MODEL_CASES = {
    "lorenz96": lambda given: {"model": MODELS["lorenz96"]()},
    "speedy": lambda given: in_its_climate(MODELS["speedy"](truncation=21)),
    "cloud": lambda given: in_its_climate(MODELS["cloud"](**SMALL_STORM)) | {"lead": timedelta(minutes=1)},
    "command": a_command,
    "wrf": wrf_by_a_stand_in,
}
SLOW_MODELS = {"cloud", "wrf"}
SLOW_TO_LINEARIZE = {"cloud"}


def written_as(name, given):
    write_observations(synthetic.rows(variable=["t", "u", "v"], value=[250, 3, 4], error=1), given.folder / name, name)
    return (given.folder / name).read_bytes()


def sample(path, given):
    return (given.sample_data / path).read_bytes()


# Format -> a function from `Given` to a small file.
READER_SAMPLES = {
    **{name: partial(written_as, name) for name in ("csv", "netcdf", "little_r", "obs_seq")},
    "ob_ascii": lambda given: OB_ASCII,
    "ob_radar": lambda given: OB_RADAR,
    "odim": partial(sample, "radar/belgium3/bejab.pvol.hdf"),
    "cfradial": partial(sample, "radar/MLL2217907250U.003.nc"),
    "nexrad": partial(sample, "radar/KLBB20160601_150025_V06"),
    "igra": lambda given: test_text_fuzzing.IGRA,
    "wyoming": lambda given: downloads.WYOMING.encode(),
    "met": lambda given: test_text_fuzzing.MET,
    "prepbufr": lambda given: test_prepbufr.encode_file(*test_prepbufr.winds("A", "B")),
    "wmo_bufr": lambda given: test_wmo_bufr.synop(1),
    "ioda": lambda given: test_ioda.ioda(
        given.folder, test_ioda.PLACE | {"ObsValue/airTemperature": ([280, 281], "K")}
    ),
    "gsi_diag": lambda given: test_gsi_diag.diagnostics(given.folder, "t", Observation=[288, 290]),
    "madis": lambda given: test_madis.madis(
        given.folder, **test_madis.PLACE, **test_madis.WIND, stationName=["A", "B"]
    ),
}
SLOW_READERS = {"odim", "cfradial", "nexrad"}
IN_A_PROCESS_OF_ITS_OWN = {"wmo_bufr", "ioda", "gsi_diag", "madis", *SLOW_READERS}

# Check -> what makes a row fail it, and the settings that it needs.
CHECK_CASES = {
    "missing": ({"value": np.nan}, {}),
    "position": ({"latitude": 91}, {}),
    "null_position": ({"latitude": 0, "longitude": 0}, {}),
    "range": ({"value": 20}, {}),
    "window": ({"time": synthetic.TIME + timedelta(hours=3)}, {}),
    "domain": ({"latitude": 60}, {"domain": {"north": 50}}),
    "blocked": ({"station": "B"}, {"block": ["B"]}),
    "excluded": ({"pressure": 1e3}, {}),
    "duplicate": ({}, {}),
    "redundant": ({"platform": "synop", "variable": ["ps", "mslp"], "value": 1e5}, {}),
    "withheld": ({"station": "B"}, {"withhold": {"stations": ["B"]}}),
    "no_error": ({"error": np.nan}, {}),
}


@pytest.mark.parametrize("kind", cases(MODELS.built_in, SLOW_MODELS))
def test_a_model(kind, request):
    check_model(**MODEL_CASES[kind](Given(request)))


# SPEEDY's derivatives take minutes to compile, so `make bench-radar` checks them.
LINEARIZED = [kind for kind in MODELS.built_in if MODELS[kind].linearized is not Model.linearized and kind != "speedy"]


@pytest.mark.parametrize("kind", cases(LINEARIZED, SLOW_TO_LINEARIZE))
def test_a_linearized_model(kind, request):
    case = MODEL_CASES[kind](Given(request))
    check_linearized(**case if "state" in case else case | in_its_climate(case["model"]))


@pytest.mark.parametrize("name", cases(READERS.built_in, SLOW_READERS))
def test_a_reader(name, request):
    check_reader(
        READERS[name], READER_SAMPLES[name](Given(request)), damages=1 if name in IN_A_PROCESS_OF_ITS_OWN else 30
    )


@pytest.mark.parametrize("name", OPERATORS.built_in)
def test_an_operator(name):
    operator = OPERATORS[name]
    for own, platform in ({operator: "sonde"} | {one: key for key, one in operator.variants.items()}).items():
        state, where = synthetic.weather(1), {"latitude": [-40, 3, 50], "pressure": [9e4, 6e4, 3e4], "height": 200}
        if isinstance(own, GateOperator):
            where = {"latitude": CENTRE[0] + 0.01, "longitude": CENTRE[1] + 0.01, "height": [1500, 4100, 6000]}
            state, where = storm(frozen=True), where | dict.fromkeys(own.table_columns, (0.5, -0.6, 0.3))
        elif name == "x":
            state, where = xr.Dataset({"x": ("point", np.sin(np.arange(40)))}), {"longitude": [1, 50]}
        check_operator(operator, state, synthetic.rows(platform=platform, **where))


class Ours(QualityFilter):
    """Our checks work on arrays, for speed. This shows one to the contract as a filter."""

    settings: dict

    def rejects(self, table, time):
        context = screening.ScreeningContext(synthetic.settings(**self.settings), time, synthetic.INTERVAL)
        return screening.FILTERS[self.kind](Rows.of(table), context, np.full(len(table), True))


@pytest.mark.parametrize("name", screening.FILTERS)
def test_a_check(name):
    fault, settings = CHECK_CASES[name]
    sound = synthetic.rows(error=1, latitude=[40, 30, 20], station=list("ACD"))
    table = pd.concat([sound, synthetic.rows(**{"error": 1} | fault)], ignore_index=True)
    check_filter(Ours(kind=name, settings=settings), table, synthetic.TIME)
