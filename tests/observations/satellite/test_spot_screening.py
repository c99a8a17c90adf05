from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from cycleda import read_observations
from cycleda.observations.qc import screening
from cycleda.observations.satellite import rows
from cycleda.observations.satellite.instruments import AMSUA
from cycleda.observations.satellite.screening import drop_unused
from cycleda.observations.satellite.sensor import Scene
from cycleda.observations.satellite.surface import is_open_sea
from cycleda.observations.settings import ObservationSettings
from cycleda.observations.table import make_table
from tests.observations.satellite.test_transfer import AIR

TIME = datetime(2024, 1, 15, tzinfo=UTC)


def make_spots(longitude, latitude=0.5, minutes=0, position=15, satellite=223):
    """AMSU-A under a clear sky, by default over the Pacific."""
    place = np.broadcast_arrays(np.atleast_1d(satellite), latitude, longitude, 30, position)
    scene = Scene(*AIR.values(), np.array([289.0]), np.array([30.0]), is_open_sea(*place[1:3])[:1], place[0][:1])
    values = np.hstack([AMSUA.simulate(n, scene) for n in range(1, 16)]) + 0.01 * np.arange(len(place[0]))[:, None]
    time = np.datetime64("2024-01-15") + np.broadcast_to(minutes, len(values)).astype("m8[m]")
    return rows.Spots("amsua", values, np.arange(1, 16), time, *np.array(place, float)).to_rows()


def screen(table, time=TIME, others=None, **radiances):
    settings = ObservationSettings.model_validate({"radiances": radiances} | (others or {}))
    return screening.screen(table, screening.ScreeningContext(settings, time, timedelta(hours=6)))


def list_channels(table, flag):
    return table.loc[table["flag"] == flag, "channel"].astype(int).tolist()


def test_channels_are_chosen_for_each_satellite():
    table = screen(make_spots([-150, -140], satellite=[223, 4]), channels={"amsua-4": [6, 12]}, dead={"amsua-223": [7]})
    ours, other = table[:15], table[15:]
    assert (list_channels(ours, "ok"), list_channels(ours, "dead_channel")) == ([5, 6, *range(8, 15)], [7])
    assert list_channels(other, "ok") == [6, 12, 13, 14]
    assert list_channels(other, "excluded") == [1, 2, 3, 4, 5, *range(7, 12), 15]


def test_errors_come_from_the_settings_then_the_file_then_the_sensor():
    table = make_spots(-150)
    table.loc[table["channel"].isin([5, 6]), "error"] = 0.7
    factors = {"error_factors": {"radiance": {"brightness_temperature": 2}}}
    assert screen(table, others=factors, errors={"amsua": {5: 0.9}})["error"][4:7].tolist() == [1.8, 1.4, 0.46]
    assert table["pressure"].isna().all()


@pytest.mark.parametrize(
    ("where", "change", "flag", "spoiled"),
    [
        ({}, {1: 10, 2: 20, 15: 25}, "cloud", [5, 6]),
        ({}, {15: -40}, "rain", [5, 6, 7, 8]),
        ({"longitude": 20, "latitude": 10}, {15: -8}, "rain", [5, 6, 7, 8]),
    ],
)
def test_weather_spoils_only_the_channels_that_see_it(where, change, flag, spoiled):
    table = make_spots(**{"longitude": -150} | where)
    assert list_channels(screen(table), "ok") == list(range(5, 15))
    table["value"] += table["channel"].map(change).fillna(0)
    assert list_channels(screen(table), flag) == spoiled


def test_the_scans_edge_and_impossible_geometry():
    table = screen(make_spots(np.arange(-170, -100, 10), position=[3, 4, 27, 28, 0, 31, np.nan]))
    flags = ["scan_edge", "ok", "ok", "scan_edge", *["geometry"] * 3]
    assert table.loc[table["channel"] == 9, "flag"].tolist() == flags


def test_a_channel_that_is_stuck_is_dead():
    table = make_spots(np.linspace(-179, -100, 60))
    table.loc[table["channel"] == 8, "value"] = 220.0
    assert set(list_channels(screen(table), "dead_channel")) == {8}


def test_thinning_keeps_the_fullest_spot_whole_and_then_the_nearest_in_time():
    table = make_spots([-150.1, -150.2, -150.3, -150.2], minutes=[0, 20, -40, 90], satellite=[223, 223, 223, 4])
    table.loc[5, "flag"] = "provider"
    kept = screen(table).query("flag == 'ok'")
    assert kept.groupby(["station", "longitude"]).size().to_dict() == {
        ("amsua-223", -150.2): 10,
        ("amsua-4", -150.2): 10,
    }
    assert not list_channels(screen(table, thinning_km=0), "thinned")


def test_real_spots_do_not_depend_on_order_blocks_repeats_or_other_rows(sample_data, monkeypatch):
    table, time = read_observations(sample_data / "radiances/amsa_55.bufr"), datetime(2012, 10, 31, tzinfo=UTC)
    flags = screen(table, time)["flag"]
    assert {"ok", "thinned", "scan_edge", "cloud", "provider", "excluded"} <= set(flags)
    assert flags[table["channel"] >= 9].eq("ok").groupby(table["longitude"]).sum().isin([0, 6]).all()
    assert (screen(pd.concat([table, table], ignore_index=True), time)["flag"] == "ok").sum() == (flags == "ok").sum()

    sondes = make_table(
        time=time, latitude=5, longitude=[1, 1.01], pressure=5e4, variable="t", value=[250, 251], error=1
    )
    mixed = pd.concat([table, sondes], ignore_index=True).sample(frac=1, random_state=0)
    for module in (screening, rows):
        monkeypatch.setattr(module, "BLOCK_ROWS", 1000)
    found = screen(mixed, time, {"thinning": {"horizontal_km": 100}})["flag"].sort_index()
    assert found.tolist() == [*flags, "ok", "thinned"]


def test_unused_rows_need_not_be_stored_but_faults_are():
    settings = ObservationSettings.model_validate({"radiances": {"store_unused": False}})
    table = screen(make_spots([-150, -150.1, -140, -130], position=[15, 16, 1, 99]))
    assert drop_unused(table, settings)["flag"].value_counts().to_dict() == {"ok": 10, "geometry": 10}


def test_without_the_settings_none_is_used():
    assert set(screen(make_spots(-150), others={"radiances": None})["flag"]) == {"excluded"}
