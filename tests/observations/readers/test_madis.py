import gzip

import netCDF4
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from pytest import approx

from cycleda.base.errors import InputError, InputWarning
from cycleda.observations.readers import read_observations
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.netcdf_file import read_netcdf
from tests.observations.readers.binary_support import (
    EDITS,
    apply_edits,
    assert_read_or_refused,
    read_bytes,
    read_cleanly,
    rejected,
    values,
)

FILL = 99999.0
TIME = pd.Timestamp("2005-08-26 00:00Z")
PLACE = {"latitude": [40, 41], "longitude": [-100, -101], "timeObs": [TIME.timestamp()] * 2}
WIND = {"windDir": [270, 180], "windSpeed": [10, 5]}


def madis(folder, units=None, **variables):
    with netCDF4.Dataset(folder / "made.nc", "w", format="NETCDF3_CLASSIC") as file:
        for name, size in {"recNum": None, "level": 2, "length": 8}.items():
            file.createDimension(name, size)
        for name, given_values in variables.items():
            data = np.array(given_values)
            if name.endswith("DD"):
                file.createVariable(name, "S1", ("recNum", "level")[: data.ndim])[:] = data.astype("S1")
            elif data.dtype.kind == "U":
                file.createVariable(name, "S1", ("recNum", "length"))[:] = data.astype("S8").view("S1").reshape(-1, 8)
            else:
                variable = file.createVariable(name, "f8", ("recNum", "level")[: data.ndim], fill_value=FILL)
                variable.units = (units or {}).get(name, "")
                variable[:] = data
    return (folder / "made.nc").read_bytes()


def test_sample_metar(sample_data):
    path = sample_data / "obs/madis/2005082600_metar.nc.gz"
    names = read_netcdf(Source("metar", gzip.decompress(path.read_bytes())), "stationName")[0]["stationName"].values
    assert (len(names), len(set(names))) == (3328, 2106)
    table = read_observations(path, strict=True)
    miami = table[(table.station == "KMIA") & (table.time == pd.Timestamp("2005-08-25 23:53Z"))]
    assert values(miami)["t"] == approx(300.15)
    assert values(miami)["ps"] == approx(98747 - 11.8 * miami.height.iloc[0], abs=2)
    assert (table.time.min(), table.time.max()) == (TIME - pd.Timedelta("15min"), TIME + pd.Timedelta("44min"))
    assert set(table.platform) == {"metar"}
    with netCDF4.Dataset("metar", memory=gzip.decompress(path.read_bytes())) as file:
        failed = (file["temperatureQCR"][:] > 0) & ~file["temperature"][:].mask & (file["temperatureDD"][:] != b"G")
    assert len(table.query("variable == 't' and flag == 'provider'")) >= failed.sum() > 0


def test_sample_soundings(sample_data):
    table = read_observations(sample_data / "obs/madis/2005082600_rawin.nc.gz", strict=True)
    assert (table.station.nunique(), set(table.platform), set(table.time)) == (557, {"sonde"}, {TIME})
    norman = table.query("station == '72357'")
    level = values(norman, "pressure == 50000")
    assert (level["z"], level["t"]) == approx((5940, 268.25))
    assert 1e-4 < level["q"] < 0.0054  # saturation
    assert norman.query("variable == 'ps'").height.tolist() == approx([360], abs=20)
    assert norman.query("variable == 'u' and pressure.isna()").height.notna().sum() > 10


def test_mesonet(tmp_path):
    variables = PLACE | WIND | {"stationId": ["0042", "B"], "stationName": ["Long", "Name"], "elevation": [1000, 1000]}
    variables |= {"stationPressure": [90000, FILL], "altimeter": [101325] * 2, "altimeterDD": ["X", "V"]}
    variables |= {"temperature": [280, 281], "temperatureDD": ["G", "B"], "temperatureQCR": [1, 0]}
    variables |= {"relHumidity": [50, FILL], "windDirQCR": [3, 0]}
    variables["observationTime"] = variables.pop("timeObs")
    table = read_cleanly(tmp_path, madis(tmp_path, {"relHumidity": "percent"}, **variables))
    first, second = (part for _, part in table.groupby("station"))
    assert values(first) == approx({"t": 280, "rh": 0.5, "ps": 90000, "u": 10, "v": 0})
    assert values(second)["ps"] == approx(89875, abs=3)
    assert (rejected(first), rejected(second)) == ({"u", "v"}, {"t"})
    assert (set(table.station), set(table.platform), set(table.time)) == ({"0042", "B"}, {"synop"}, {TIME})


def test_maritime(tmp_path):
    variables = PLACE | {"stationName": ["41001", "WYM9567"], "dataPlatformType": [0, 1], "seaLevelPress": [1e5, 99e3]}
    table = read_cleanly(tmp_path, madis(tmp_path, **variables))
    assert table[["platform", "height", "value"]].to_numpy().tolist() == [["buoy", 0, 1e5], ["ship", 0, 99e3]]


def test_aircraft(tmp_path):
    variables = PLACE | WIND | {"altitude": [5000, 12000], "temperature": [255, 220], "tailNumber": ["N1", "N2"]}
    variables |= {"rollFlag": [ord("B"), ord("G")], "latitudeDD": ["C", "X"]}
    table = read_cleanly(tmp_path, madis(tmp_path, **variables))
    assert list(table.pressure.unique()) == approx([54020, 19330], abs=2)
    assert [rejected(part) for _, part in table.groupby("station")] == [{"u", "v"}, {"t", "u", "v"}]


def test_profiler(tmp_path):
    variables = {"staLat": [40], "staLon": [-100], "staElev": [200], "timeObs": [0], "wmoStaNum": [7435]}
    variables |= {"levels": [[500, 750]], "uComponent": [[1, FILL]], "vComponent": [[2, 3]], "temperature": [290]}
    table = read_cleanly(tmp_path, madis(tmp_path, **variables))
    assert table[["height", "variable", "value"]].to_numpy().tolist() == [[700, "u", 1], [700, "v", 2], [950, "v", 3]]
    assert (set(table.station), set(table.platform)) == ({"07435"}, {"profiler"})


def test_satellite_winds(tmp_path):
    variables = {"obLat": [10], "obLon": [20], "validTime": [0], "pressure": [300], "windDir": [90], "windSpd": [8]}
    table = read_cleanly(tmp_path, madis(tmp_path, {"pressure": "hectopascal"}, **variables))
    assert (values(table, "pressure == 30000"), set(table.platform)) == (approx({"u": -8, "v": 0}), {"amv"})


def test_a_sounding_gives_dew_point_depression_and_a_count_of_levels(tmp_path):
    variables = {"staLat": [40], "staLon": [-100], "staElev": [5], "synTime": [0], "staName": ["OUN"], "numMand": [1]}
    variables |= {"prMan": [[1000, 500]], "htMan": [[5, 5600]], "tpMan": [[293.15, 250]], "tdMan": [[10, 5]]}
    table = read_cleanly(tmp_path, madis(tmp_path, {"prMan": "hectopascal"}, **variables))
    assert dict(zip(table.variable, table.value, strict=True)) == approx(
        {"t": 293.15, "ps": 1e5, "q": 0.00767}, abs=1e-5
    )


def test_a_cut_off_file_keeps_its_whole_records(tmp_path):
    data = madis(tmp_path, **PLACE, temperature=[280, 281])
    with pytest.warns(InputWarning, match="record 2: the file is cut off. Left out 1 report "):
        assert list(read_bytes(tmp_path, data[:-3]).value) == [280]
    with pytest.raises(InputError, match="observations: record 2"):
        read_bytes(tmp_path, data[:-3], strict=True)
    with pytest.raises(InputError, match="damaged or cut off"):
        read_bytes(tmp_path, data[:400])


def test_an_unknown_unit_is_refused(tmp_path):
    with pytest.raises(InputError, match="temperature has the unknown unit 'rankine'"):
        read_bytes(tmp_path, madis(tmp_path, {"temperature": "rankine"}, **PLACE, temperature=[500, 501]))


@settings(max_examples=6)
@given(EDITS)
def test_fuzzed_files(tmp_path_factory, edits):
    folder = tmp_path_factory.getbasetemp()
    data = madis(folder, **PLACE, **WIND, stationName=["A", "B"], temperature=[280, 281], temperatureDD=["V", "X"])
    assert_read_or_refused(folder, apply_edits(data, edits), format="madis")
