import netCDF4
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from pytest import approx

from cycleda.base.errors import InputError, InputWarning
from cycleda.observations.readers import read_observations
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.ioda.groups import read_groups
from tests.observations.readers.binary_support import (
    EDITS,
    apply_edits,
    assert_read_or_refused,
    read_bytes,
    read_cleanly,
    values,
)

FILL = -3.3687953e38
TIME = pd.Timestamp("2020-11-01 12:00Z")
PLACE = {
    "MetaData/latitude": [10, 20],
    "MetaData/longitude": [350, 30],
    "MetaData/dateTime": ([0, 60], "seconds since 2020-11-01T12:00:00Z"),
}


def ioda(folder, variables, **attributes):
    """A variable is its values, or (values, units)."""
    with netCDF4.Dataset(folder / "made.nc", "w") as file:
        file.setncatts(attributes)
        file.createDimension("Location", 2)
        file.createDimension("Channel", 3)
        for path, content in variables.items():
            given_values, units = content if isinstance(content, tuple) else (content, "")
            data = np.array(given_values)
            dimensions = ("Channel",) if path == "Channel" else ("Location", "Channel")[: data.ndim]
            if data.dtype.kind == "U":
                file.createVariable(path, str, dimensions)[:] = data.astype(object)
            else:
                variable = file.createVariable(path, "f4", dimensions, fill_value=FILL)
                variable.units = units
                variable[:] = data
    return (folder / "made.nc").read_bytes()


def test_sample_sounding(sample_data):
    path = sample_data / "obs/ioda/gdas.t12z.adpupa_bufr.tm00.nc"
    assert read_groups(Source("sonde", path.read_bytes())).stations().values.shape == (158,)
    table = read_observations(path, strict=True)
    t = table.query("variable == 't'")
    assert (len(t), t.pressure.iloc[0], t.value.iloc[0]) == (50, 97000, approx(259.85))
    assert (set(table.station), set(table.platform), set(table.time)) == ({"89664"}, {"sonde"}, {TIME})
    assert set(table.variable) == {"t", "q", "u", "v"}


def test_sample_surface_has_only_offsets(sample_data):
    path = sample_data / "obs/ioda/rrfs.t06z.adpsfc.prepbufr.nc"
    names = read_groups(Source("surface", path.read_bytes())).stations().values
    assert (len(names), len(set(names))) == (16751, 5958)
    with pytest.warns(InputWarning, match="no date. Set 'reference_time'"):
        assert read_observations(path).time.isna().all()
    table = read_observations(path, strict=True, reference_time="2022-08-24T06:00")
    assert (table.variable == "horizontalVisibility").sum() == 6528
    assert table.height.max() < 9999
    original = read_observations(sample_data / "obs/prepbufr/rap.t06z.adpsfc.prepbufr.tm00")
    keys = ["station", "time", "platform"]
    assert pd.MultiIndex.from_frame(table[keys]).isin(pd.MultiIndex.from_frame(original[keys])).mean() > 0.98


def test_radiances_with_an_ensemble(tmp_path):
    observed = np.array([[250, 251, FILL], [260, 261, 262]])
    variables = PLACE | {"Channel": [4, 7, 15], "ObsValue/brightnessTemperature": (observed, "K")}
    variables |= {
        "ObsError/brightnessTemperature": [[1, 2, 3]] * 2,
        "PreQC/brightnessTemperature": [[0, 1, 0], [0] * 3],
    }
    for member in range(11, 0, -1):
        variables[f"hofx0_{member}/brightnessTemperature"] = observed + member
        variables[f"hofx1_{member}/brightnessTemperature"] = observed
    table = read_cleanly(tmp_path, ioda(tmp_path, variables))
    assert list(table.variable) == [f"brightnessTemperature_{channel}" for channel in (4, 7, 4, 7, 15)]
    assert list(table.error) == [1, 2, 1, 2, 3]
    assert list(table.flag) == ["ok", "provider", "ok", "ok", "ok"]
    assert (list(table.longitude), set(table.platform)) == ([-10, -10, 30, 30, 30], {"radiance"})
    assert table.time.iloc[-1] == TIME + pd.Timedelta("1min")
    members = table[[f"hofx_{member:03d}" for member in range(1, 12)]].to_numpy()
    np.testing.assert_equal(members, table.value.to_numpy()[:, None] + np.arange(1, 12))


def test_conventional_values_with_units_marks_and_model_equivalents(tmp_path):
    variables = PLACE | {"MetaData/pressure": ([500, 1000], "hPa"), "MetaData/stationElevation": [5, 70]}
    variables |= {"MetaData/stationIdentification": ["00123", "EGLL"], "ObsType/airTemperature": [120, 187]}
    variables |= {"ObsValue/airTemperature": ([-20, 10], "degC"), "hofx_1/airTemperature": [-21, 11]}
    variables |= {"PreQC/airTemperature": [2, 9], "ObsValue/relativeHumidity": ([40, FILL], "percent")}
    variables |= {"ObsError/relativeHumidity": [10, 10], "EffectiveQC/relativeHumidity": [12, 0]}
    table = read_cleanly(tmp_path, ioda(tmp_path, variables))
    assert table[["station", "platform", "variable", "pressure", "flag"]].to_numpy().tolist() == [
        ["00123", "sonde", "t", 50000, "ok"],
        ["00123", "sonde", "rh", 50000, "provider"],
        ["EGLL", "metar", "t", 100000, "provider"],
    ]
    expected = [[253.15, np.nan, 252.15, np.nan], [0.4, 0.1, np.nan, np.nan], [283.15, np.nan, 284.15, 70]]
    np.testing.assert_allclose(table[["value", "error", "hofx_001", "height"]], expected)


def test_version_1_with_virtual_temperature(tmp_path):
    variables = {"latitude@MetaData": [1, 2], "longitude@MetaData": [3, 4], "time@MetaData": [-1.5, 0]}
    variables |= {"virtual_temperature@ObsValue": [301.824, 280], "specific_humidity@ObsValue": [0.01, FILL]}
    table = read_cleanly(tmp_path, ioda(tmp_path, variables, date_time=2020110112))
    assert values(table) == approx({"t": 300, "q": 0.01, "virtual_temperature": 280}, abs=0.002)
    assert table.time[0] == TIME - pd.Timedelta("90min")


def test_version_2_with_times_as_text(tmp_path):
    variables = {"MetaData/latitude": [1, 2], "MetaData/longitude": [3, 4], "MetaData/altitude": [2000, 8000]}
    variables |= {"MetaData/datetime": ["2020-11-01T12:00:00Z"] * 2, "MetaData/occulting_sat_id": [750, 750]}
    table = read_cleanly(tmp_path, ioda(tmp_path, variables | {"ObsValue/refractivity": ([250, 120], "N")}))
    assert table[["time", "height", "station", "platform", "value"]].to_numpy().tolist() == [
        [TIME, 2000, "750", "gpsro", 250],
        [TIME, 8000, "750", "gpsro", 120],
    ]


def test_unusable_files_are_refused(tmp_path, capfd):
    data = ioda(tmp_path, PLACE | {"ObsValue/airTemperature": [280, 281]})
    with pytest.raises(InputError, match=r"observations: this netCDF file .* is damaged or cut off"):
        read_bytes(tmp_path, data[:-500])
    with pytest.raises(InputError, match="no ObsValue group"):
        read_bytes(tmp_path, ioda(tmp_path, PLACE, _ioda_layout="ObsGroup"))
    undated = {"MetaData/latitude": [1, 2], "MetaData/longitude": [3, 4], "ObsValue/airTemperature": [280, 281]}
    with pytest.raises(InputError, match="no date"):
        read_bytes(tmp_path, ioda(tmp_path, undated), strict=True)
    assert capfd.readouterr().err == ""


def test_a_small_file_cannot_claim_a_huge_array(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.createDimension("Location", 10**10)
        for path in ("MetaData/latitude", "ObsValue/airTemperature"):
            file.createVariable(path, "f4", ("Location",), zlib=True)
    with pytest.raises(InputError, match="more than 'max_megabytes'"):
        read_observations(tmp_path / "huge.nc")


@settings(max_examples=6)
@given(EDITS)
def test_fuzzed_files(tmp_path_factory, edits):
    folder = tmp_path_factory.getbasetemp()
    data = ioda(folder, PLACE | {"ObsValue/airTemperature": [280, 281], "MetaData/stationIdentification": ["A", "B"]})
    in_place = [(share, len(inserted), inserted) for share, _, inserted in edits]  # any shift breaks all of HDF5
    assert_read_or_refused(folder, apply_edits(data, in_place), format="ioda")
