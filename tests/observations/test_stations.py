from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from cycleda.base import thermodynamics as air
from cycleda.observations import stations
from cycleda.observations.stations.bias import EMPTY_BIASES, update_biases
from cycleda.observations.stations.records import identify_stations
from cycleda.observations.stations.settings import StationBias, StationWeights
from cycleda.observations.stations.weights import EMPTY_WEIGHTS, list_suspects, look_up_weights, update_weights
from tests.observations.synthetic import INTERVAL, TIME, rows, run_screening

COUNT = 100
LATITUDE, LONGITUDE = (1.5 * axis.ravel() for axis in np.indices((10, 10)) + np.array([28, 60])[:, None, None])
NAMES = [f"S{number:02}" for number in range(COUNT)]


def network(time, **more):
    place = {"latitude": LATITUDE, "longitude": LONGITUDE, "height": 0, "pressure": np.nan, "station": NAMES}
    return rows(**{"time": time, "platform": "synop", "error": 1.0} | place | more)


def as_feedback(table, before, after):
    """The departures are of the raw values."""
    bias = table["station_bias"].fillna(0) if "station_bias" in table else 0
    flag = table["flag"].replace("ok", "assimilated")
    return table.assign(
        flag=flag, o_minus_b=before - bias, o_minus_a=after - bias, background_spread=table["error"] / 2
    )


def predict_biases(table, record, **settings):
    return stations.bias.predict_biases(table, record, StationBias(**settings))


def learn(record, table, before, after, **settings):
    table = predict_biases(table, record, **settings)
    return update_biases(as_feedback(table, before, after), record, table["time"].iloc[0], StationBias(**settings))


def test_a_planted_diurnal_bias_is_mostly_learnt_in_four_days_and_the_first_backgrounds_error_is_not():
    random, record, found = np.random.default_rng(0), EMPTY_BIASES, []
    own, amplitude = random.normal(0, 1.5, COUNT), random.normal(3, 0.5, COUNT)

    def planted(time):
        return own + amplitude * np.cos(2 * np.pi * (time.hour + LONGITUDE / 15 - 14) / 24)

    for cycle in range(15):
        table, bias = network(time := TIME + cycle * INTERVAL), planted(time)
        found.append(predict_biases(table, record)["station_bias"].to_numpy())
        weather = (1 + 12 * 0.4**cycle) * np.sin(LONGITUDE / 8 + 2.4 * cycle)
        noise = random.normal(0, 0.7, COUNT)
        record = learn(record, table, bias + weather + noise, bias + weather / 5 + noise)
    assert not found[0].any() and np.abs(found[1]).max() < 1  # of a first error of 13 K
    errors = [found[cycle] - planted(TIME + cycle * INTERVAL) for cycle in range(11, 15)]
    assert np.sqrt(np.mean(np.square(errors))) < 1.3  # half of the planted 2.6 K
    assert np.std(record["mean"] - own) < 0.55  # of 1.5 K


def test_the_correction_does_not_follow_a_model_that_drifts_for_months():
    record, own = EMPTY_BIASES, np.where(np.arange(COUNT) == 44, 300, 0)
    for step in range(8):
        table = network(TIME + step * timedelta(hours=10 * 24 + 6), variable="ps", value=1e5, error=100.0)
        record = learn(record, table, own + 60 * step, own + 30 * step, memory="40d")
    mean = record["mean"].to_numpy()
    assert np.abs(np.delete(mean, 44)).max() < 1 and 100 < mean[44] < 300


def test_a_bias_that_the_background_check_rejects_is_learnt_and_one_gross_error_is_not():
    record, lasting = EMPTY_BIASES, np.where(np.arange(COUNT) == 7, 800, 0)
    for cycle in range(16):
        table = predict_biases(network(TIME + cycle * INTERVAL, variable="ps", value=1e5, error=100.0), record)
        departure = lasting + np.where((np.arange(COUNT) == 50) & (cycle == 12), 54000, 0)
        feedback = as_feedback(table, departure, departure)
        feedback.loc[feedback["o_minus_b"].abs() > 550, "flag"] = "background"
        record = update_biases(feedback, record, table["time"].iloc[0], StationBias())
    assert feedback["flag"][7] == "assimilated" and record["mean"][7] > 600 and abs(record["mean"][50]) < 30


def test_withheld_values_and_the_order_of_rows_change_nothing():
    departure, flag = np.random.default_rng(1).normal(0, 2, COUNT), np.where(np.arange(COUNT) % 5, "ok", "withheld")
    table = network(TIME, flag=flag)
    record = learn(EMPTY_BIASES, table, departure, departure)
    wild = np.where(flag == "ok", departure, 50)[::-1]
    pd.testing.assert_frame_equal(record, learn(EMPTY_BIASES, table[::-1], wild, wild), check_exact=True)
    assert len(record) == 80 and (predict_biases(table, record)["station_bias"].isna() == (flag != "ok")).all()
    assert update_biases(as_feedback(table, 0.0, 0.0)[:0], record, TIME + INTERVAL, StationBias()) is record


def test_a_bias_of_q_is_a_share_of_saturation():
    def reports(t):
        parts = network(TIME, variable="q", value=1e-4, error=5e-4), network(TIME, value=t)
        return pd.concat(parts, ignore_index=True)

    departure = np.where(np.arange(2 * COUNT) == 3, 1e-3, 0)
    record = learn(EMPTY_BIASES, reports(290), departure, departure)
    warm, cold = (predict_biases(reports(t), record)["station_bias"][3] for t in (290, 270))
    assert warm > 5e-4
    assert cold / warm == pytest.approx(np.divide(*air.saturation_vapour_pressure([270, 290])), rel=0.01)


def test_pressure_keeps_its_tides_unless_asked_and_a_variable_can_be_left_alone():
    table = network(TIME, variable="ps", value=1e5, error=100.0)
    for tides in (False, True):
        record = learn(EMPTY_BIASES, table, 80.0, 0.0, tides=tides)
        assert (predict_biases(table, record, tides=tides)["station_bias"].abs() > 5).any() == tides
    assert predict_biases(table, record, variables=["t"])["station_bias"].isna().all()


def test_a_superob_is_followed_as_its_box_whichever_stations_report():
    def boxes(height):
        pairs = [network(TIME, variable="q", value=1e-3), network(TIME, value=290)]
        more = {"latitude": LATITUDE + 1e-4, "height": height}
        pairs += [one.assign(station="Z" + one["station"], value=1.001 * one["value"], **more) for one in pairs]
        thinning = {"horizontal_km": 100, "superobs": True}
        return run_screening(pd.concat(pairs, ignore_index=True).assign(error=np.nan), thinning=thinning)

    first, second = boxes(40), boxes(200)
    planted = np.where(first["station"].str.endswith("S44") & (first["variable"] == "q"), 1e-3, 0)
    found = predict_biases(second, learn(EMPTY_BIASES, first, planted, planted))
    superobs = found.query("averaged == 2 and variable == 'q'")
    assert superobs["station_bias"].idxmax() in superobs.index[superobs["station"].str.endswith("S44")]
    assert 5e-4 < superobs["station_bias"].max() < 1e-3


def test_ships_are_followed_by_name_and_nameless_land_stations_by_place():
    table = rows(
        platform=["ship", "ship", "ship", "ship", "buoy", "synop", "synop", "synop", "scatterometer", "aircraft"],
        station=["DBLK", "SHIP", "X", "X", "", "", "99", "99", "A", "AF12"],
        latitude=np.arange(10) * 3.0,
    )
    found = identify_stations(table)["station"].to_dict()
    assert found == {0: "DBLK", 5: "15.00,20.00", 6: "18.00,20.00", 7: "21.00,20.00", 9: "AF12"}


@pytest.mark.parametrize(("change", "ship_only"), [("latitude", True), ("height", True), ("pressure", False)])
def test_a_land_station_that_is_moved_starts_again_and_a_ship_does_not(change, ship_only):
    departure = np.where(np.arange(COUNT) == 3, 2.0, 0)
    for platform in ("ship", "synop"):
        record = learn(EMPTY_BIASES, table := network(TIME, platform=platform), departure, departure)
        bias = predict_biases(table.assign(**{change: table[change] + 15}), record)["station_bias"][3]
        assert bias > 1 if platform == "ship" or not ship_only else bias == 0


def test_a_station_that_stays_bad_loses_its_weight_and_regains_it():
    """Beside it are one with a single gross error, a region that the model has wrong, and a lone station."""
    record, history, random = EMPTY_WEIGHTS, [], np.random.default_rng(2)
    latitude = np.where(np.arange(COUNT) == 0, -60, LATITUDE + 30 * (np.arange(COUNT) >= 90))
    for cycle in range(22):
        time = TIME + (cycle + 2 * max(cycle - 12, 0)) * INTERVAL
        table = look_up_weights(network(time, latitude=latitude), record)
        departure = random.normal(0, 0.8, COUNT)
        departure[[0, *range(90, 100)]] += 9
        departure[[33, 55]] += 9 * (-1) ** cycle * (cycle < 12), 90 * (cycle == 0)
        history.append(table["station_weight"].to_numpy())
        record = update_weights(as_feedback(table, departure, departure), record, time, StationWeights())
        if cycle == 11:
            assert list_suspects(record)[["station", "bad_share"]].to_numpy().tolist() == [["S33", 1]]
    cycles = np.exp(-np.arange(3) / 20).sum()
    assert history[3][33] == pytest.approx(((0.8 - cycles / (cycles + 3)) / 0.5) ** 2)
    assert history[1][33] == history[-1][33] == 1 and history[12][33] == pytest.approx(0.01)
    assert (np.delete(history, 33, axis=1) == 1).all()
