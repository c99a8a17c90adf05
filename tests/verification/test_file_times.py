"""`cycleda verify` checks times, periods and codes, and accounts for what it reads."""

import io
import re
import warnings
from datetime import timedelta

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from cycleda import open_fields
from cycleda.base.periods import StoredPeriod
from cycleda.verification.files.request import VerificationRequest, verify_files
from cycleda.verification.settings import VerificationSettings

START = pd.Timestamp("2021-03-01")
NORTH, EAST = np.arange(40.0, 45), np.arange(-2.0, 3)
MEAN = {"cell_methods": "time: mean"}


@pytest.fixture
def verify(command, tmp_path, monkeypatch):
    """Gives {variable: (count, bias)} and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        few = ("--set=verification.thresholds_mm=[1]", "--set=verification.neighbourhoods=[1]", "--csv")
        done = command("verify", *arguments, *few)
        assert done.code == code, done.err
        if code:
            return {}, done.err
        rows = pd.read_csv(io.StringIO(done.out)).query("source == 'forecast' and score == 'bias'")
        return {row.variable: (row.count, round(row.value, 3) + 0) for row in rows.itertuples()}, done.err

    return run


def grid(hours, bounds=None, **variables):
    """Each variable is (values for each time or [time, row, column], units, perhaps attributes)."""
    fields = xr.Dataset(
        coords={"time": ("time", hours, {"units": "hours since 2021-03-01"}), "lat": NORTH, "lon": EAST}
    )
    for name, (values, units, *more) in variables.items():
        values = np.reshape(values, (-1, 1, 1)) if np.ndim(values) < 2 else values
        data = values * np.ones((len(hours), 5, 5))
        fields[name] = ("time", "lat", "lon"), data, {"units": units, **(more[0] if more else {})}
    if bounds is not None:
        fields["bounds"], fields["time"].attrs["bounds"] = (("time", "side"), np.transpose(bounds)), "bounds"
    return fields


def save_reports(*rows):
    """Each is (hour, variable, value, perhaps other columns)."""
    usual = {"station": "A", "platform": "synop", "latitude": 42, "longitude": 0, "height": 100, "pressure": None}
    table = [
        usual | {"time": START + timedelta(hours=hour), "variable": name, "value": value} | (more[0] if more else {})
        for hour, name, value, *more in rows
    ]
    pd.DataFrame(table).to_csv("o.csv", index=False, date_format="%Y-%m-%dT%H:%MZ")
    return "--against", "o.csv"


def save_gauge(end, hours, mm):
    return save_reports((end, "precip", mm, {"platform": "gauge", "period_hours": hours}))


@pytest.mark.parametrize(
    ("units", "five", "code"), [("mm", 5, -1), ("m", 0.005, -999), ("0.1 mm", 50, -1), ("mm/h", 5, -3)]
)
def test_negative_rain_is_a_code_and_slightly_negative_rain_is_dry(verify, units, five, code):
    observed = np.full((1, 5, 5), five, float)
    observed[0, :2], observed[0, 2, 2] = code, -five / 1e4
    grid([1], [[0], [1]], precip=(5, "mm")).to_netcdf("f.nc")
    grid([1], [[0], [1]], precip=(observed, units)).to_netcdf("o.nc")
    found, said = verify("f.nc", "--against", "o.nc", "--equal-weights")
    assert found == {"precip": (15, 0.333)} and "15 of 25 paired values are used" in said


@pytest.mark.parametrize("code", [9999, -999])
def test_a_coded_elevation_corrects_nothing(verify, code):
    grid([0], t2m=(280, "K"), sp=(1e5, "Pa"), orog=(100, "m")).to_netcdf("f.nc")
    coded = {"station": "B", "latitude": 41, "height": code}
    against = save_reports((0, "t", 280, coded), (0, "ps", 1e5, coded), (0, "t", 279.35, {"height": 200}))
    found, said = verify("f.nc", *against)
    assert found["t2m"][1] == 0 and "ps" not in found and "B" in said


@pytest.mark.parametrize("step", [1, 3])
def test_amounts_without_bounds_are_added_to_the_period(verify, step):
    rain = np.random.default_rng(0).gamma(1, 1, (24 // step, 5, 5))
    grid(np.arange(step, 25, step), tp=(rain / 1000, "m")).to_netcdf("f.nc")
    against = save_gauge(24, 24, rain[:, 2, 2].sum())
    found, said = verify("f.nc", *against, "--period=24h")
    assert found == {"precip": (1, 0)} and f"that of the {step}h up to its time" in said
    assert verify("f.nc", *against, f"--stored-period={step}h") == (found, "")


@pytest.mark.parametrize(("bucket", "setting"), [(48, "running"), (24, "running/1d"), (6, "running/6h")])
def test_running_totals_without_bounds_need_their_setting(verify, bucket, setting):
    rain = np.random.default_rng(1).gamma(1, 1, (24, 5, 5))
    grid(np.arange(2, 49, 2), tp=(rain.reshape(-1, bucket // 2, 5, 5).cumsum(1).reshape(-1, 5, 5), "mm")).to_netcdf(
        "f.nc"
    )
    against = save_gauge(40, 24, rain[8:20, 2, 2].sum())
    assert f"--stored-period to {setting}," in verify("f.nc", *against, "--period=24h", code=2)[1]
    assert verify("f.nc", *against, f"--stored-period={setting}")[0] == {"precip": (1, 0)}


def test_hourly_gauges_without_a_period_are_added(verify):
    grid([24], [[0], [24]], precip=(12, "mm")).to_netcdf("f.nc")
    against = save_reports(*((hour, "precip", 0.5, {"platform": "gauge"}) for hour in range(1, 25)))
    found, said = verify("f.nc", *against, "--period=24h")
    assert found == {"precip": (1, 0)} and "report more often" in said


def test_a_running_total_is_missing_where_it_falls(verify):
    totals = np.reshape([10.0, 14, 20], (3, 1, 1)) * np.ones((5, 5))
    totals[1:, 0, 0], totals[1:, 0, 1], totals[1:, 0, 2] = (4, 6), (2, 15), (9.95, 9.95)
    observed = np.full((1, 5, 5), 10.0)
    observed[0, 0, 2] = 0
    grid([6, 12, 18], [[0, 0, 0], [6, 12, 18]], precip=(totals, "mm")).to_netcdf("f.nc")
    grid([18], [[6], [18]], precip=(observed, "mm")).to_netcdf("o.nc")
    found, said = verify("f.nc", "--against", "o.nc")
    assert found == {"precip": (23, 0)} and "falls at 2 points" in said
    totals[1:, :3] = 1  # emptied everywhere, though some points have filled again
    grid([6, 12, 18], [[0, 0, 0], [6, 12, 18]], precip=(totals, "mm")).to_netcdf("f.nc")
    assert "falls at 25 points" in verify("f.nc", "--against", "o.nc", code=2)[1]


@pytest.mark.parametrize("has_size", [True, False])
def test_wrfs_buckets_are_added_or_missed(verify, has_size):
    dims, ones = ("Time", "south_north", "west_east"), np.ones((2, 5, 5))
    fields = {"RAINC": 0, "I_RAINC": 0, "RAINNC": [[[90]], [[20]]], "I_RAINNC": [[[0]], [[1]]]}
    fields |= {"XLAT": NORTH[:, None], "XLONG": EAST}
    xr.Dataset(
        {name: (dims, values * ones) for name, values in fields.items()}
        | {"Times": ("Time", [b"2021-03-01_06:00:00", b"2021-03-01_12:00:00"])},
        attrs={"START_DATE": "2021-03-01_00:00:00", "MAP_PROJ": 6} | ({"BUCKET_MM": 100.0} if has_size else {}),
    ).to_netcdf("f.nc")
    found, said = verify("f.nc", *save_gauge(12, 6, 30), code=0 if has_size else 2)
    assert found == {"precip": (1, 0)} if has_size else "running total of precipitation falls" in said


def save_grib(*messages):
    with open("f.grib", "wb") as stream:  # noqa: PTH123
        for name, step_type, steps, value in messages:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {"centre": "kwbc", "productDefinitionTemplateNumber": 8, "dataDate": 20210301, "dataTime": 0}
            for key, setting in (keys | {"shortName": name, "stepType": step_type, "stepRange": steps}).items():
                eccodes.codes_set(message, key, setting)
            eccodes.codes_set_values(message, np.full(eccodes.codes_get_size(message, "values"), float(value)))
            eccodes.codes_write(message, stream)
            eccodes.codes_release(message)


@pytest.mark.parametrize("as_rates", [False, True])
def test_nceps_six_hour_buckets(verify, as_rates):
    buckets = [("0-3", 1, 3), ("0-6", 3, 6), ("6-9", 4, 3), ("6-12", 12, 6)]
    save_grib(
        *(
            ("prate", "avg", steps, mm / hours / 3600) if as_rates else ("tp", "accum", steps, mm)
            for steps, mm, hours in buckets
        )
    )
    assert verify("f.grib", *save_gauge(9, 6, 2 + 4))[0] == {"precip": (1, 0)}


def daily_cycle(hours):
    return 280 - 6 * np.cos(np.pi * np.asarray(hours) / 12)


def test_a_mean_meets_the_mean_of_a_stations_reports(verify):
    grid([12], [[0], [24]], tas=(281, "K", MEAN)).to_netcdf("f.nc")
    crowded = [(hour, "t", daily_cycle(hour)) for hour in (*range(25), 11.5, 12.5, 11.25, 12.25)]
    found, said = verify("f.nc", *save_reports(*crowded, (12, "t", 286, {"station": "noon", "latitude": 41})))
    assert found["t2m"] == (1, approx(1, abs=0.01))
    assert "t2m is a mean over 1d" in said and "1 too sparse" in said


@pytest.mark.parametrize("mean_is_forecast", [True, False])
def test_a_mean_meets_the_mean_of_gridded_instants_or_shorter_means(verify, mean_is_forecast):
    hours, order = np.arange(0, 25, 6), slice(None, None, 1 if mean_is_forecast else -1)
    grid([12], [[0], [24]], tas=(280, "K", MEAN)).to_netcdf("mean.nc")
    grid(hours, t2m=(daily_cycle(hours), "K")).to_netcdf("instants.nc")
    grid([3, 15], [[0, 6], [6, 24]], t2m=([277, 281], "K", MEAN)).to_netcdf("shorter.nc")
    grid([12], t2m=(286, "K")).to_netcdf("noon.nc")
    for other in ("instants.nc", "shorter.nc"):
        assert verify(*("mean.nc", "--against", other)[order])[0] == {"t2m": (25, 0)}
    assert "noon.nc does not cover" in verify(*("mean.nc", "--against", "noon.nc")[order], code=2)[1]


@pytest.mark.parametrize("marked", [MEAN, {"GRIB_stepType": "avgua"}, {"statistic": "Mean"}])
def test_a_mean_without_bounds_is_named(verify, marked):
    grid([12], t2m=(280, "K", marked)).to_netcdf("f.nc")
    assert "t2m is a mean over a period that it does not state" in verify("f.nc", *save_reports((12, "t", 286)))[1]


@pytest.mark.parametrize("marked", [{"cell_methods": "time: area: variance"}, {"GRIB_stepType": "max"}])
def test_other_statistics_are_not_scored(verify, marked):
    grid([0], t2m=(290, "K", marked), msl=(1e5, "Pa")).to_netcdf("f.nc")
    found, said = verify("f.nc", *save_reports((0, "t", 280), (0, "mslp", 1e5)))
    assert list(found) == ["mslp"] and re.search(r"t2m \(a \w+ over time\)", said)


def test_psls_times_start_their_days(verify):
    fields = grid([0, 24], precip=([3, 8], "mm"))
    fields["time"].attrs |= {"avg_period": "0000-00-01 00:00:00", "coordinate_defines": "start"}
    fields.to_netcdf("f.nc")
    assert verify("f.nc", *save_gauge(24, 24, 3))[0] == {"precip": (1, 0)}


@pytest.mark.parametrize(("units", "rate"), [("kg m-2 s-1", 1 / 3600), ("mm/day", 24)])
def test_a_mean_flux_is_an_amount(verify, units, rate):
    grid([6, 18], [[0, 12], [12, 24]], pr=([rate, 2 * rate], units, MEAN)).to_netcdf("f.nc")
    assert verify("f.nc", *save_gauge(24, 24, 36)) == ({"precip": (1, 0)}, "")
    with open_fields("f.nc") as fields:
        assert list(fields.mean_end.dt.hour) == [12, 0] and "precip" not in fields


def test_a_station_counts_once_unless_every_report_is_wanted(verify):
    grid([1], t2m=(280, "K")).to_netcdf("f.nc")
    against = save_reports((0.75, "t", 284), (1.1, "t", 281), (1.25, "t", 284))
    assert verify("f.nc", *against)[0] == {"t2m": (1, -1)}
    assert verify("f.nc", *against, "--every-report")[0] == {"t2m": (3, -3)}


def test_humidity_comes_from_the_dew_point(verify):
    """Air at 20 degC that is saturated at 10 degC holds 1,228 of 2,339 Pa of vapour, or 7.67 g/kg."""
    grid([0], t2m=(20, "degC"), d2m=(10, "degC"), sp=(1e5, "Pa")).to_netcdf("f.nc")
    found, _ = verify("f.nc", *save_reports((0, "rh", 1228 / 2339), (0, "q", 0.00767)))
    assert found == {"rh2m": (1, approx(0, abs=0.002)), "q2m": (1, 0)}


def test_a_wind_with_only_a_height_is_placed_by_the_geopotential(verify):
    levels = [grid([0], u=(u, "m/s"), gh=(z, "m")) for u, z in ((10, 1500), (30, 5500))]
    xr.concat(levels, "plev").assign_coords(plev=("plev", [850, 500], {"units": "hPa"})).to_netcdf("f.nc")
    rows = [(0, "u", 14, {"platform": "profiler", "height": height}) for height in (2500, 9000)]
    found, said = verify("f.nc", *save_reports(*rows))
    assert found == {"u": (1, 1)} and "1 where a forecast has no value" in said


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize(("lost", "spoil"), [("mslp", "drop"), ("precip", "drop"), ("mslp", "empty")])
def test_a_member_that_lacks_a_field_is_named_and_the_rest_is_scored(verify, lost, spoil, place):
    whole = grid([6], [[0], [6]], t2m=(280, "K", {"cell_methods": "time: point"}), mslp=(1e5, "Pa"), precip=(2, "mm"))
    for name in "ab":
        whole.to_netcdf(f"{name}.nc")
    (whole.drop_vars(lost) if spoil == "drop" else whole.assign({lost: whole[lost].where(False)})).to_netcdf("odd.nc")
    members = ["a.nc", "b.nc"]
    members.insert(place, "odd.nc")
    found, said = verify(*members, "--members", "--against", "a.nc")
    assert set(found) == {"t2m", "mslp", "precip"} - {lost}
    assert re.search(f"Warning: odd.nc: .*{lost}", said) and said.count("Warning") == 1


def test_all_that_is_read_is_scored_or_explained(verify):
    grid([0, 6], t2m=(280, "K"), sst=(285, "K"), cape=(1, "J/kg")).to_netcdf("f.nc")
    far, boxed = {"station": "far", "latitude": 60}, {"station": "north", "latitude": 44}
    rows = [(0, "t", 280), (3, "t", 280), (0, "mslp", 1e5), (0, "t", 280, far), (0, "t", 280, boxed)]
    against = save_reports(*rows, (0, "t", 900, {"latitude": 41}))
    found, said = verify("f.nc", *against, "--set=verification.box={south: 39, north: 43, west: -9, east: 9}")
    assert found == {"t2m": (1, 0)}
    for words in (
        "1 of 6 values are used. Not used: 1 flagged ",
        "1 at no time of the forecast; 1 of a variable that the forecast lacks (mslp); 1 where a forecast has no",
        "1 outside verification.box",
        "1 of 3 stations are used. Not used: 2 with no value that is scored (far, north)",
        "1 of 3 variables are used. Not used: 1 with nothing to be scored against (sst); 1 that cycleda does not read",
        "1 of 2 times are used. Not used: 1 with nothing to be paired with (2021-03-01 06:00)",
    ):
        assert words in said


def score(*paths):
    few = VerificationSettings(thresholds_mm=[], neighbourhoods=[])
    with warnings.catch_warnings(action="ignore"):
        table = verify_files(VerificationRequest([str(paths[0])], [str(paths[1])], settings=few))["scores"]
    return table.query("score in ('bias', 'rmse')").set_index(["variable", "score"])[["count", "value"]].sort_index()


@pytest.fixture(scope="module")
def plain_case(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("spellings"), np.random.default_rng(2)
    forecast, observed = (
        grid([6, 12], [[0, 6], [6, 12]], t2m=(280 + 3 * random.normal(size=(2, 5, 5)), "K"), precip=(rain, "mm"))
        for rain in random.gamma(1, 3, (2, 2, 5, 5))
    )
    forecast.to_netcdf(folder / "plain.nc")
    observed.to_netcdf(folder / "o.nc")
    return folder, forecast, score(folder / "plain.nc", folder / "o.nc")


@settings(max_examples=12)
@given(
    st.sampled_from([("K", 1, 0), ("degC", 1, -273.15), ("degF", 1.8, -459.67)]),
    st.sampled_from([("mm", 1), ("m", 1e-3), ("inch", 1 / 25.4), ("kg m-2 s-1", 1 / 21600)]),
    st.permutations(["time", "lat", "lon"]),
    st.sampled_from(["standard", "noleap", "360_day", "all_leap"]),
    st.lists(st.booleans(), min_size=4, max_size=4),
)
def test_the_same_fields_spelled_otherwise_score_the_same(plain_case, temperature, rain, order, calendar, switches):
    (folder, fields, expected), (southward, westward, from_zero, packed) = plain_case, switches
    fields = fields.assign(
        t2m=(fields["t2m"] * temperature[1] + temperature[2]).assign_attrs(units=temperature[0]),
        precip=(fields["precip"] * rain[1]).assign_attrs(units=rain[0]),
        bounds=fields["bounds"] / 24,
    ).assign_coords(
        time=("time", [0.25, 0.5], {"units": "days since 2021-03-01", "calendar": calendar, "bounds": "bounds"}),
        lon=EAST % 360 if from_zero else EAST,
    )
    fields = fields.isel(lat=slice(None, None, 1 - 2 * southward), lon=slice(None, None, 1 - 2 * westward))
    packing = {
        name: {
            "dtype": "int16",
            "_FillValue": -32768,
            "add_offset": values.mean(),
            "scale_factor": np.ptp(values) / 3e4,
        }
        for name in ("t2m", "precip") * packed
        for values in [fields[name].values]
    }
    fields.transpose(*order, "side").to_netcdf(path := folder / f"{len(list(folder.iterdir()))}.nc", encoding=packing)
    pd.testing.assert_frame_equal(score(path, folder / "o.nc"), expected, atol=1e-3)


@given(st.from_regex(r"(running)? ?/? ?-?[\d.]{0,9} ?(h|d|min|s|x)?", fullmatch=True) | st.text(max_size=12))
def test_a_stored_period_is_read_back_or_refused(text):
    try:
        period = StoredPeriod.parse(text)
    except ValueError as error:
        assert "is not a period" in str(error)
    else:
        assert StoredPeriod.parse(str(period)).running == period.running == ("running" in text.lower())


def test_beyond_the_kept_values_only_tau_and_the_places_go(plain_case, monkeypatch):
    request = VerificationRequest([str(plain_case[0] / "plain.nc")], [str(plain_case[0] / "o.nc")])
    for module in ("accumulator", "request"):
        monkeypatch.setattr(f"cycleda.verification.files.{module}.MAX_KEPT_VALUES", 49)
    with pytest.warns(UserWarning, match="left out beyond 49 values"):
        tables = verify_files(request, details=True)
    assert "places" not in tables and "kendall_tau" not in set(tables["scores"]["score"])
    assert tables["scores"].query("variable == 'precip' and score == 'bias'")["count"].tolist() == [50]


@pytest.mark.parametrize(
    ("code", "attributes", "is_declared"),
    [
        (-999, {}, False),
        (9.999e20, {}, False),
        (np.float32(999.9), {}, False),
        (100, {"valid_range": "150, 350"}, True),
        (12, {"missing_value": "12"}, True),
    ],
)
def test_a_code_for_a_missing_value_is_not_scored(verify, code, attributes, is_declared):
    observed = np.full((1, 5, 5), 280.0)
    observed[0, 0], observed[0, 1, 0] = code, 300
    grid([12], t2m=(280, "K")).to_netcdf("f.nc")
    grid([12], t2m=(observed, "K", attributes)).to_netcdf("o.nc")
    found, said = verify("f.nc", "--against", "o.nc", "--equal-weights")
    assert found == {"t2m": (20, -1)} and ("no possible value" not in said) == is_declared


def test_nines_that_are_possible_are_values(tmp_path):
    grid([12], msl=(999.9, "hPa"), sp=(99999, "Pa"), tp=(99.9, "mm"), rh2m=(99, "%")).to_netcdf(tmp_path / "f.nc")
    with open_fields(tmp_path / "f.nc") as fields:
        assert fields.to_dataarray().notnull().all()


def test_an_elevation_far_from_the_ground_corrects_nothing(verify):
    grid([12], t2m=(280, "K"), orog=(100, "m")).to_netcdf("f.nc")
    high = {"station": "B", "longitude": 1, "height": 3100}
    found, said = verify("f.nc", *save_reports((12, "t", 280, {"height": 7777}), (12, "t", 260.5, high)))
    assert found == {"t2m": (2, 0)} and "over 4,000 m from its ground" in said


@pytest.mark.parametrize(
    ("hours", "options", "said"),
    [(np.arange(25), (), "1h up to"), ([12, 36], (), "1d around"), ([6, 12, 18, 24], ["--stored-period=6h"], "")],
)
def test_rates_without_bounds_stand_for_their_step(verify, hours, options, said):
    rates = np.minimum(hours, 25) * 1.0
    grid(hours, mtpr=(rates, "mm/h")).to_netcdf("f.nc")
    total = 24 * np.mean([rate for rate in rates if 0 < rate <= 24])
    found, error = verify("f.nc", *save_gauge(24, 24, total), *options)
    assert found == {"precip": (1, 0)} and (said in error if said else not error)


def test_daily_rates_at_midnight_are_ambiguous(verify):
    grid([0, 24], precipitation=(24, "mm/day")).to_netcdf("f.nc")
    assert "--stored-period" in verify("f.nc", *save_gauge(24, 24, 24), code=2)[1]


def unlink_bounds(fields):
    del fields["time"].attrs["bounds"]
    return fields.rename(bounds="time_bnds")


@pytest.mark.parametrize(
    "change",
    [
        unlink_bounds,
        lambda fields: fields.assign(bounds=fields["bounds"].T),
        lambda fields: fields.assign(bounds=(fields["bounds"] / 24 + 1).assign_attrs(units="days since 2021-02-28")),
        lambda fields: fields.assign(t2m=fields["t2m"].assign_attrs(cell_methods="t: mean")).rename(time="t"),
    ],
)
def test_bounds_and_methods_in_other_forms(verify, change):
    change(grid([12], [[0], [24]], t2m=(280, "K", MEAN))).to_netcdf("f.nc")
    reports = save_reports(*((hour, "t", 280 - 6 * np.cos(np.pi * hour / 12)) for hour in range(0, 24, 3)))
    assert verify("f.nc", *reports) == ({"t2m": (1, 0)}, "")


def test_stale_bounds_are_not_taken_and_unexplained_ones_are_named(verify):
    unlink_bounds(grid([12], [[24], [48]], t2m=(280, "K", MEAN))).to_netcdf("stale.nc")
    grid([12], [[0], [24]], t2m=(280, "K")).to_netcdf("unmarked.nc")
    assert "a period that it does not state" in verify("stale.nc", *save_reports((12, "t", 280)))[1]
    assert "no cell_methods for t2m" in verify("unmarked.nc", *save_reports((12, "t", 280)))[1]


def test_a_repeated_column_counts_once(verify):
    fields = grid([12], t2m=(280 + np.array([[[4, 0, 0, 0, 4]]]), "K")).assign_coords(lon=np.arange(0.0, 361, 90))
    fields.to_netcdf("f.nc")
    grid([12], t2m=(280, "K")).isel(lon=slice(4)).assign_coords(lon=fields["lon"][:4]).to_netcdf("o.nc")
    assert verify("f.nc", "--against", "o.nc", "--equal-weights") == ({"t2m": (20, 1)}, "")


def test_a_belt_is_scored_across_its_seam(verify):
    fields = grid([12], t2m=(280 + np.arange(5.0)[None, None], "K")).assign_coords(lon=np.arange(0.0, 360, 72))
    fields.to_netcdf("f.nc")
    assert verify("f.nc", *save_reports((12, "t", 280, {"longitude": -18}))) == ({"t2m": (1, 1)}, "")


def test_a_single_row_is_refused_for_stations(verify):
    grid([12], t2m=(280, "K")).isel(lat=[2]).to_netcdf("f.nc")
    assert "two rows and two columns" in verify("f.nc", *save_reports((12, "t", 280)), code=2)[1]
