from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from cycleda.grids.base import to_cartesian
from cycleda.observations.qc import background_check, placement, screening, thinning
from cycleda.observations.qc.flags import flag_reasons
from cycleda.observations.radar.operators import RETRIEVED, UNNEEDED
from cycleda.observations.satellite import screening as satellite_screening
from cycleda.observations.table import empty_table, make_table
from tests.observations.synthetic import INTERVAL, TIME, atmosphere, flags, rows, run_screening, settings

NAN = np.nan
UNTHINNED = {"thinning": {"horizontal_km": 0}}


def minutes(*offsets):
    return [TIME + timedelta(minutes=offset) for offset in offsets]


@pytest.mark.parametrize(
    ("change", "given", "flag"),
    [
        ({}, {}, "ok"),
        ({"flag": "provider", "value": 518}, {}, "provider"),
        ({"value": NAN}, {}, "missing"),
        ({"value": np.inf}, {"range_check": False}, "missing"),
        ({"value": NAN, "variable": "radial_velocity", "platform": "radar"}, {}, "missing"),
        ({"latitude": NAN, "station": ""}, {"withhold": {"fraction": 1}}, "position"),
        ({"latitude": -98.8888}, {}, "position"),
        ({"latitude": 0, "longitude": 0}, {}, "null_position"),
        ({"latitude": 0, "longitude": 0, "variable": "x", "error": 1}, {}, "ok"),
        ({"latitude": 0}, {}, "ok"),
        ({"value": 518}, {}, "range"),
        ({"value": 518}, {"range_check": False}, "ok"),
        ({"pressure": -5}, {}, "range"),
        ({"height": -9999}, {}, "range"),
        ({"time": pd.NaT}, {}, "window"),
        ({"time": TIME + timedelta(hours=1)}, {"window": "1h"}, "window"),
        ({}, {"domain": {"north": 30}}, "domain"),
        ({}, {"block": ["a"]}, "blocked"),
        ({}, {"block": [{"station": "A", "variable": "u"}]}, "ok"),
        ({"station": "72357"}, {"block": [{"station": "723*", "platform": "SONDE"}]}, "blocked"),
        ({}, {"block": [{"platform": "sonde", "start": "2020010112", "end": "2020010112"}]}, "blocked"),
        ({}, {"block": [{"station": "A", "end": "2020010106"}, {"station": "A", "start": "2020010118"}]}, "ok"),
        ({"pressure": 5e3}, {}, "excluded"),
        ({"pressure": NAN, "height": 2e4}, {}, "excluded"),
        ({"pressure": 9e4}, {"bottom_hpa": 850}, "excluded"),
        ({"pressure": 9e4, "platform": "synop"}, {"bottom_hpa": 850}, "ok"),
        ({}, {"variables": ["u"]}, "excluded"),
        ({"variable": "z"}, {}, "excluded"),
        ({"variable": "z"}, {"variables": ["z"]}, "ok"),
        ({}, {"withhold": {"stations": ["A"]}}, "withheld"),
        ({"platform": "kite"}, {}, "no_error"),
        ({"platform": "kite"}, {"errors": {"kite": {"t": 1}}}, "ok"),
    ],
)
def test_a_value_gets_the_name_of_the_first_filter_that_rejects_it(change, given, flag):
    assert flags(rows(**change), **given) == [flag]


def test_every_flag_has_a_reason():
    later = {
        placement.NO_OPERATOR,
        placement.OUTSIDE,
        placement.TERRAIN,
        background_check.BACKGROUND,
        background_check.BUDDY,
    }
    later |= {RETRIEVED, UNNEEDED}
    given = {*screening.FILTERS, screening.THINNED, screening.AVERAGED, "provider"} - {screening.WITHHELD}
    assert given | later | set(satellite_screening.FLAGS) == set(flag_reasons())


def test_an_empty_table_passes_through():
    assert flags(empty_table(), thinning={"superobs": True}) == []


def test_no_time_serves_two_cycles():
    assert flags(rows(time=minutes(-181, -180, 179, 180)), **UNTHINNED) == ["window", "ok", "ok", "window"]


@pytest.mark.parametrize(
    ("west", "east", "inside"),
    [(170, -170, [175, -175]), (170, 190, [175, -175]), (350, 10, [-5, 5]), (-10, 10, [-5, 5]), (0, 360, None)],
)
def test_a_domain_may_cross_0_or_180_degrees_in_either_convention(west, east, inside):
    table = run_screening(rows(longitude=[355, 5, 90, 175, 185]), domain={"west": west, "east": east})
    assert table.loc[table["flag"] == "ok", "longitude"].tolist() == (inside or [-5, 5, 90, 175, -175])


@pytest.mark.parametrize(
    ("pair", "kept"),
    [
        ({"value": [280, 280.4]}, 1),  # a sounding repeats a level
        ({"latitude": [35.2, 35.2367], "longitude": [-97.5, -97.4619]}, 1),
        ({"latitude": [35.2, 35.2367], "longitude": [-97.5, -97.4619], "station": ["OUN", "72357"]}, 1),
        ({"longitude": [179.999, -179.999], "station": ["", "B"]}, 1),
        ({"platform": ["synop", "metar"], "pressure": [NAN, 99000]}, 1),
        ({"latitude": [35.2112, 35.2567], "station": ["A", "B"]}, 2),  # neighbours that happen to agree
        ({"latitude": [35, 55], "station": "SHIP"}, 2),
        ({"latitude": [35.2, 35.21], "station": "", "value": [280, 281]}, 2),
        ({"latitude": [35.2, 35.21], "platform": "radar", "error": 1}, 2),
        ({"pressure": [5e4, 4.9e4]}, 2),
        ({"time": minutes(0, 10)}, 2),
    ],
)
def test_a_report_that_arrives_twice_counts_once(pair, kept):
    assert sorted(flags(rows(**pair), **UNTHINNED)) == ["duplicate"] * (2 - kept) + ["ok"] * kept


def test_a_distant_station_between_two_copies_does_not_hide_them():
    table = rows(latitude=[35.2, 35.22, 35.24], longitude=[10, 100, 10.01], station=["A", "B", "C"])
    assert flags(table, **UNTHINNED) == ["ok", "ok", "duplicate"]


def test_a_rejected_copy_does_not_displace_the_good_one():
    assert flags(rows(value=[100, 280])) == ["range", "ok"]


def test_sea_level_pressure_gives_way_to_the_same_reports_station_pressure():
    table = rows(variable=["ps", "mslp", "mslp"], station=["A", "A", "B"], latitude=[9, 9, 20], value=1e5, error=99)
    assert flags(table) == ["ok", "redundant", "ok"]


def test_withholding_takes_whole_stations_and_the_same_ones_every_time():
    def withheld(stations, **more):
        table = run_screening(rows(station=stations, **more), withhold={"fraction": 0.2}, **UNTHINNED)
        return set(table.loc[table["flag"] == "withheld", "station"])

    names = [f"S{number}" for number in range(1000)]
    chosen = withheld(names, value=np.linspace(250, 300, 1000))
    assert 160 < len(chosen) < 240
    assert withheld(names[:500:-1], variable="u", value=np.linspace(0, 9, 499)) == chosen & set(names[501:])
    nameless = flags(rows(station="", latitude=np.linspace(-80, 80, 1000)), withhold={"fraction": 0.2})
    assert 160 < nameless.count("withheld") < 240


def test_thinning_keeps_the_nearest_in_time_and_then_the_most_exact():
    crowd = {"station": ["A", "B", "C"], "value": [280, 281, 282]}
    assert flags(rows(time=minutes(-30, 5, 20), error=[1, 2, 1], **crowd)) == ["thinned", "ok", "thinned"]
    assert flags(rows(error=[2, 3, 1], **crowd)) == ["thinned", "thinned", "ok"]
    assert flags(rows(platform=["sonde", "aircraft", "sonde"], pressure=[5e4, 5e4, 4e4], **crowd)) == ["ok"] * 3


def patch(latitude, longitude, radius_km, count=12_000, **more):
    """Winds spread evenly over a disc."""
    random = np.random.default_rng(1)
    centre = to_cartesian(np.array(latitude), np.array(longitude))
    across = np.linalg.svd(centre[None])[2][1:]
    offset = radius_km * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    x, y, z = (centre + np.column_stack([offset.real, offset.imag]) @ across).T
    north, east = np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
    return rows(latitude=north, longitude=east, variable="u", station="", value=random.normal(0, 9, count), **more)


@pytest.mark.parametrize("centre", [(0, 0), (60, 180), (90, 0), (-90, 0)])
@pytest.mark.parametrize(
    ("platform", "given", "side_km"),
    [("aircraft", {}, 20), ("amv", {}, 200), ("amv", {"platform_km": {"AMV": 50}}, 50)],
)
def test_thinning_leaves_the_same_density_everywhere(centre, platform, given, side_km):
    kept = flags(patch(*centre, 12 * side_km, platform=platform), thinning=given).count("ok")
    assert 0.97 < kept / (np.pi * 12**2) < 1.15  # boxes on the rim are partly outside the disc


@pytest.mark.parametrize("superobs", [False, True])
def test_fates_depend_neither_on_row_order_nor_on_how_the_work_is_split(monkeypatch, superobs):
    random, size = np.random.default_rng(4), 4000
    table = rows(
        time=minutes(*random.choice([-10, 0, 10], size).tolist()),
        latitude=random.integers(400, 410, size) / 10,
        longitude=random.integers(1795, 1805, size) / 10,
        pressure=random.choice([5e4, 4.95e4, 5.05e4, NAN], size),
        height=random.choice([5500, 5600], size),
        station=random.choice(["", "A", "B"], size),
        platform=random.choice(["sonde", "aircraft"], size),
        value=random.integers(2500, 2510, size) / 10,
        error=random.choice([1, 2], size),
    )

    def fates(table):
        found = run_screening(table, thinning={"superobs": superobs})
        return found.sort_values(list(found.columns), ignore_index=True)

    expected = fates(table)
    assert {"ok", "duplicate", "averaged" if superobs else "thinned"} == set(expected["flag"])
    monkeypatch.setattr(thinning, "_MAX_PART_ROWS", 300)
    pd.testing.assert_frame_equal(fates(table.sample(frac=1, random_state=1)), expected, check_exact=True)


def test_no_two_survivors_are_duplicates_of_each_other():
    table = run_screening(patch(50, 10, 150, 500).assign(station="A"), **UNTHINNED)
    kept = table[table["flag"] == "ok"]
    assert len(kept) > 50 and pdist(to_cartesian(kept["latitude"], kept["longitude"])).min() > thinning.ROUNDED_KM


def test_a_superob_is_the_mean_of_its_box_and_its_members_stay():
    table = rows(latitude=[40.01, 40.03, 10], value=[280, 283, 290], error=[1, 2, 1], hofx_001=[1.0, 2.0, 5.0])
    table = run_screening(table.assign(station=["A", "B", "C"]), thinning={"superobs": True})
    assert table["flag"].tolist() == ["averaged", "averaged", "ok", "ok"]
    assert table["value"].tolist() == [280, 283, 290, 281.5]
    mean = table.iloc[3][["latitude", "longitude", "pressure", "error", "hofx_001", "averaged"]]
    assert mean.tolist() == pytest.approx([40.02, 20, 5e4, 1.5, 1.5, 2])


def test_two_dry_gauges_side_by_side_are_not_duplicates():
    where = {"time": "2020-01-01", "latitude": 40.001, "longitude": [-120.001, -120.002] * 2, "platform": "synop"}
    table = make_table(**where, station=list("ABCD"), variable="precip", value=[0, 0, 12.7, 12.7])
    assert screening.flag_unsound(table)["flag"].tolist() == ["ok", "ok", "duplicate", "ok"]


@pytest.mark.parametrize("superobs", [False, True])
def test_a_box_is_not_spent_on_a_value_that_the_model_cannot_represent(superobs):
    """The mountain station and the level under the ground are nearer in time than the others in their boxes."""
    table = rows(
        platform=["synop", "synop", "sonde", "sonde"],
        station=list("ABCD"),
        height=[2000, 1100, np.nan, np.nan],
        pressure=[np.nan, np.nan, 94000, 88000],
        time=minutes(0, 60, 0, 60),
    )
    chosen = settings(thinning={"vertical_hpa": 100, "superobs": superobs})
    context = screening.ScreeningContext(chosen, TIME, INTERVAL, model=atmosphere(orography=1000))
    assert screening.screen(table, context)["flag"].tolist() == ["terrain", "ok", "ok" if superobs else "thinned", "ok"]
