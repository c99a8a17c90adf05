"""Each figure in docs/limits.md is the code's."""

import re
from pkgutil import resolve_name

import pytest

from cycleda import InputError
from cycleda.settings.loading import load_experiment
from cycleda.settings.templates import template_path
from tests.manual.pages import ROOT

PAGE = (ROOT / "docs/limits.md").read_text()
STATED_LIMITS = {what: int(most.replace(",", "")) for what, most in re.findall(r"^\| (.*?) \| ([\d,]+) \|", PAGE, re.M)}

# The start of a row, and what makes an override from its figure.
SETTINGS = {
    "Members": "ensemble.size={}".format,
    "Year of": "start={}-01-01".format,
    "Simulated sites": "twin.sites={}".format,
    "Range of a radar": "twin.radars={{sites: [{{latitude: 0, longitude: 9}}], range_km: {}}}".format,
    "Simulated radars": lambda count: f"twin.radars.sites={[{'latitude': 0, 'longitude': 9}] * count}",
    "Local workers": "executor.workers={}".format,
}
# The start of a row, the constant, and how many of its units make one of the row's.
CONSTANTS = {
    "Bytes in": ("settings.loading:MAX_FILE_BYTES", 1),
    "Values in it": ("settings.plain_yaml:MAX_VALUES", 1),
    "Levels of nesting": ("settings.plain_yaml:MAX_DEPTH", 1),
    "Cycles that a long": ("verification.settings:MAX_LEADS", 1),
    "Cycles that `tune`": ("stages.tuning:MAX_CYCLES", 1),
    "Cycles": ("settings.experiment:MAX_CYCLES", 1),
    "Cells of": ("models.cloud.model:MAX_CELLS", 1),
    "Intervals in": ("analysis.settings:MAX_INTERVALS", 1),
    "Pressure levels": ("product.settings:MAX_LEVELS", 1),
    "Points of": ("gridded.grib_grids:MAX_POINTS", 1),
    "Seconds of CPU": ("gridded.grib_decoder:MAX_HEADER_SECONDS", 1),
    "Seconds to open": ("gridded.netcdf_files:MAX_PROBE_SECONDS", 1),
    "Values on one axis": ("gridded.netcdf_probe:MAX_DIMENSION", 1),
    "Gridded files in": ("gridded.zip_files:MAX_FILES", 1),
    "Growth of": ("gridded.zip_files:MAX_EXPANSION", 1),
    "Bytes of a WRF": ("models.cloud.sounding_files:MAX_TEXT_BYTES", 1),
    "Bytes of a namelist": ("models.wrf.namelist:MAX_NAMELIST_BYTES", 1),
    "Runs in": ("settings.sets:MAX_RUNS", 1),
    "Pixels": ("precipitation.regridding:MAX_PIXELS", 2),
    "Expansion": ("observations.readers.archives:MAX_EXPANSION", 1),
    "Archives within": ("observations.readers.archives:MAX_DEPTH", 1),
    "Files in an": ("observations.readers.archives:MAX_MEMBERS", 1),
    "Columns": ("observations.readers.tables.cells:MAX_COLUMNS", 1),
    "Lines in": ("observations.readers.tables.cells:MAX_TITLE_LINES", 1),
    "Model equivalents": ("observations.readers.obs_seq:MAX_MEMBERS", 1),
    "PrepBUFR nesting": ("observations.readers.prepbufr.program:MAX_NESTING", 1),
    "PrepBUFR descriptors": ("observations.readers.prepbufr.program:MAX_DESCRIPTORS", 1),
    "PrepBUFR templates": ("observations.readers.prepbufr.stream:MAX_TEMPLATES", 1),
    "PrepBUFR values": ("observations.readers.prepbufr.decoder:MAX_VALUES", 1),
    "PrepBUFR levels": ("observations.readers.prepbufr.levels:MAX_LEVELS", 1),
    "WMO BUFR values": ("observations.readers.wmo_bufr.unpacking:MAX_MESSAGE_VALUES", 1),
    "Crashes": ("observations.readers.wmo_bufr.unpacking:MAX_CRASHES", 1),
    "GiB": ("base.isolation:MAX_MEMORY_BYTES", 2**30),
    "CPU seconds": ("base.isolation:MAX_CPU_SECONDS", 1),
    "Samples that": ("stages.covariance_files:MAX_SAMPLES", 1),
    "Ensemble values": ("verification.forecasts:MAX_ENSEMBLE_VALUES", 1),
    "Precipitation values": ("verification.files.accumulator:MAX_KEPT_VALUES", 1),
    "Gauge totals": ("store.precipitation:MAX_SCORED", 1),
}


def find_entry(table, row):
    return next((found for start, found in table.items() if row.startswith(start)), None)


@pytest.mark.parametrize(("row", "most"), STATED_LIMITS.items())
def test_a_stated_limit_is_the_codes(row, most):
    if override := find_entry(SETTINGS, row):
        load_experiment(template_path("global-twin"), [override(most)])
        with pytest.raises(InputError, match=str(most)):
            load_experiment(template_path("global-twin"), [override(most + 1)])
    elif row.startswith("Megabytes"):
        assert resolve_name("cycleda.observations.columns:ReadOptions")().max_megabytes == most
    else:
        name, unit = find_entry(CONSTANTS, row)
        assert resolve_name(f"cycleda.{name}") == most * unit


def test_each_of_these_is_stated():
    assert [start for start in SETTINGS | CONSTANTS if not any(row.startswith(start) for row in STATED_LIMITS)] == []
