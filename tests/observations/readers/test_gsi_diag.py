import netCDF4
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from cycleda import InputError, InputWarning, read_observations
from cycleda.base.accounting import InputNote
from tests.observations.readers.binary_support import read_bytes, read_cleanly

REPORTS = {
    "Station_ID": ["72357", "KOUN"],
    "Observation_Type": [120, 187],
    "Latitude": [35, 36],
    "Longitude": [262, 10],
    "Station_Elevation": [345, 357],
    "Pressure": [850, 970],
    "Height": [1460, 359],
    "Time": [-0.5, 1.25],
    "Analysis_Use_Flag": [1, -1],
    "Errinv_Input": [1, 0.25],
    "Errinv_Final": [0.5, 2.9e-39],
}


def diagnostics(folder, kind=None, date_time=2024050612, **variables):
    with netCDF4.Dataset(folder / "made.nc4", "w") as file:
        file.setncatts({"date_time": np.int32(date_time)} if date_time else {})
        file.createDimension("nobs", None)
        file.createDimension("characters", 8)
        given = REPORTS | {"Obs_Minus_Forecast_adjusted": [0.5, -1]} | variables
        for name, values in (given | ({"Observation_Class": [f"{kind:>7}"] * 2} if kind else {})).items():
            if isinstance(values[0], str):
                characters = np.array([list(text.ljust(8)) for text in values], "S1")
                file.createVariable(name, "S1", ("nobs", "characters"))[:] = characters
            else:
                file.createVariable(name, "f4", ("nobs",))[:] = values
    return (folder / "made.nc4").read_bytes()


def test_places_times_errors_and_rejections(tmp_path):
    with pytest.warns(InputNote, match=r"14 of 15 variables are used.*\(Nonlinear_QC_Rel_Wgt\)"):
        table = read_bytes(tmp_path, diagnostics(tmp_path, "t", Observation=[288, 290], Nonlinear_QC_Rel_Wgt=[1, 1]))
    assert table["time"].tolist() == [pd.Timestamp("2024-05-06 11:30Z"), pd.Timestamp("2024-05-06 13:15Z")]
    assert table.drop(columns="time").to_numpy().tolist() == [
        [35, -98, 85000, 1460, "72357", "sonde", "t", 288, 2, "ok", 0.5],
        [36, 10, 97000, 357, "KOUN", "metar", "t", 290, 4, "provider", -1],
    ]


@pytest.mark.parametrize(
    ("kind", "variables", "name", "value", "error"),
    [
        ("ps", {"Observation": [850, 970]}, "ps", 85000, 200),
        ("ps", {"Observation": [85000, 97000], "Pressure": [85000, 97000]}, "ps", 85000, 2),
        ("q", {"Observation": [0.0078125, 0.01], "Setup_QC_Mark": [0, 0]}, "q", 0.0078125, 2),
        ("pw", {"Observation": [31, 32]}, "tpw", 31, 2),
        ("sst", {"Observation": [300, 301]}, "sst", 300, 2),
    ],
)
def test_each_class_is_in_si_units(tmp_path, kind, variables, name, value, error):
    first = read_cleanly(tmp_path, diagnostics(tmp_path, kind, **variables)).iloc[0]
    assert (first["variable"], first["value"], first["error"]) == (name, value, error)
    assert first["pressure"] == approx(np.nan if kind == "pw" else 85000, nan_ok=True)


def test_winds(tmp_path):
    data = diagnostics(tmp_path, "uv", u_Observation=[3, 5], v_Observation=[-4, -9.99e9], Observation_Type=[220, 245])
    with pytest.warns(InputNote) as said:
        table = read_bytes(tmp_path, data)
    assert "3 of 4 values are used. Not used: 1 that are missing" in str(said[0].message)
    rows = table[["platform", "variable", "value"]].to_numpy().tolist()
    assert rows == [["sonde", "u", 3], ["sonde", "v", -4], ["amv", "u", 5]]


def test_virtual_and_made_up_temperatures_are_not_taken_for_measured_ones(tmp_path):
    with pytest.warns(InputWarning, match="1 virtual temperature"):
        table = read_bytes(tmp_path, diagnostics(tmp_path, "t", Observation=[288, 290], Setup_QC_Mark=[0, 1]))
    assert table["variable"].tolist() == ["virtualTemperature", "t"]
    with pytest.warns(InputNote, match="1 that GSI made up"):
        table = read_bytes(tmp_path, diagnostics(tmp_path, "t", Observation=[288, 290], Observation_Subtype=[-1, 0]))
    assert table["value"].tolist() == [290]


def test_a_file_without_a_class(tmp_path):
    with pytest.warns(InputWarning, match="taken for t by their size"):
        assert set(read_bytes(tmp_path, diagnostics(tmp_path, Observation=[288, 290]))["variable"]) == {"t"}
    data = diagnostics(tmp_path, Observation=[15, 17])
    with pytest.raises(InputError, match=r"no Observation_Class.*columns\.NAME"):
        read_bytes(tmp_path, data)
    table = read_cleanly(tmp_path, data, columns={"t": {"name": "Observation", "unit": "degC"}})
    assert table["value"].tolist() == approx([288.15, 290.15])
    (named := tmp_path / "diag_conv_pw_ges.2024050612.nc4").write_bytes(data)
    assert set(read_observations(named)["variable"]) == {"tpw"}


def test_a_file_without_a_date_or_of_radiances(tmp_path):
    data = diagnostics(tmp_path, "t", date_time=None, Observation=[288, 290])
    with pytest.raises(InputError, match="reference_time"):
        read_bytes(tmp_path, data)
    assert read_cleanly(tmp_path, data, reference_time="2020-01-01T00:00")["time"][1].hour == 1
    with pytest.raises(InputError, match="Only its diag_conv files"):
        read_bytes(tmp_path, diagnostics(tmp_path, Channel_Index=[1, 2]))
