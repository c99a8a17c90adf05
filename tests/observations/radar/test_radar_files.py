import gzip
import shutil
import warnings
from datetime import UTC, datetime, timedelta

import netCDF4
import numpy as np
import pandas as pd
import pytest

from cycleda.base.errors import InputError, InputWarning
from cycleda.observations import sources
from cycleda.observations.radar.processing import prepare_volume
from cycleda.observations.readers import READERS, ReadOptions, read_observations
from cycleda.observations.readers.archives import load_source, unpack
from cycleda.observations.settings import ObservationSettings
from tests.support.volumes import AZIMUTH, fold, radial_velocity, write_odim

pytestmark = pytest.mark.usefixtures("in_process")

NOON = datetime(2020, 6, 1, 12, tzinfo=UTC)
BOTH = {"DBZH": 30.0, "VRADH": fold(radial_velocity(1.0), 8)}
THIRDS = np.select([AZIMUTH < 90, AZIMUTH < 180], [30, -np.inf], np.nan)[:, None]


def read(path, **options):
    """The table, and all that was said about it."""
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        table = read_observations(path, **options)
    return table, " ".join(str(one.message) for one in caught if one.category is InputWarning)


def gates(path, **options):
    source = next(unpack(load_source(path, ReadOptions(radar=options))))
    [reader] = [READERS[name] for name in ("odim", "cfradial", "nexrad") if READERS[name].recognises(source.data)]
    volume = reader.volume(source)
    assert source.damage is None
    return volume


def wind_error(table):
    rows = table[table["variable"] == "radial_velocity"]
    assert len(rows) > 100
    return np.abs(rows["value"] - 25 * rows["beam_east"] + 10 * rows["beam_north"]).max()


@pytest.mark.parametrize(
    "how", [{"NI": 8.0}, {"wavelength": 5.0, "highprf": 640.0}, {"wavelength": 5.0, "highprf": 320, "lowprf": 640 / 3}]
)
def test_a_volume_gives_its_wind_and_echo(tmp_path, how):
    table, said = read(write_odim(tmp_path / "a", BOTH, how))
    assert not said
    assert wind_error(table) < 0.5
    assert table.query("variable == 'reflectivity'")["value"].to_numpy() == pytest.approx(30, abs=1e-3)
    assert set(zip(table["time"], table["station"], table["platform"], strict=True)) == {(NOON, "test", "radar")}
    assert table["longitude"].min() < -179.5 < 179.5 < table["longitude"].max() < 180
    assert table["height"].max() == pytest.approx(100 + 59_000 * np.sin(np.radians(1)) + 59_000**2 / 17e6, abs=30)


def test_no_echo_and_missing_stay_distinct(tmp_path):
    def quadrants(table):
        east, north = table["longitude"] % 360 > 179.9, table["latitude"] > 60
        return set(zip(east, north, table["value"].round(), strict=True))

    rain, dry = {(True, True, 30)}, {(True, False, 0)}
    assert quadrants(read(write_odim(tmp_path / "a", {"DBZH": THIRDS}))[0]) == rain | dry
    assert quadrants(read(write_odim(tmp_path / "a", {"DBZH": THIRDS, "TH": 40.0}))[0]) == rain
    table, said = read(path := write_odim(tmp_path / "b", {"DBZH": THIRDS}, nodata=0))
    assert quadrants(table) == rain
    assert "radar.blank_gates" in said
    table, said = read(path, radar={"blank_gates": "no_echo"})
    assert quadrants(table) == rain | dry | {(False, True, 0), (False, False, 0)}
    assert "radar.blank_gates" not in said


def test_what_is_lacking_is_named_with_its_setting(tmp_path):
    table, said = read(path := write_odim(tmp_path / "a", BOTH, site={}))
    assert table["latitude"].isna().all()
    assert "Set radar.site" in said
    assert "8.0 m/s, was taken for it. Set radar.nyquist_velocity" in said
    assert wind_error(table) < 0.5
    table, said = read(path, radar={"site": {"latitude": 1, "longitude": 2, "height_m": 900}, "nyquist_velocity": 8})
    assert not said
    assert table[["latitude", "longitude"]].mean().tolist() == pytest.approx([1, 2], abs=0.01)
    assert table["height"].min() > 900

    table, said = read(path := write_odim(tmp_path / "b", {"DBZH": 30.0, "SPEED": BOTH["VRADH"]}, {"NI": 8.0}))
    assert set(table["variable"]) == {"reflectivity"}
    assert "no velocity" in said
    assert "DBZH, SPEED is it, set radar.velocity_field" in said
    assert wind_error(read(path, radar={"velocity_field": "speed"})[0]) < 0.5
    assert "Did you mean 'SPEED'?" in read(path, radar={"velocity_field": "sped"})[1]


def test_files_are_joined_into_volumes(tmp_path, command):
    whole = read(write_odim(tmp_path / "whole", BOTH, {"NI": 8.0}))[0]
    parts = [write_odim(tmp_path / f"[part]{name}", {name: BOTH[name]}, {"NI": 8.0}) for name in BOTH]
    table, said = read(tmp_path / "[part]*")
    pd.testing.assert_frame_equal(table, whole)
    assert not said
    outcome = command("obs", *parts, "--csv")
    assert (outcome.code, outcome.err) == (0, "")
    (tmp_path / "rows.csv").write_text(outcome.out)
    pd.testing.assert_frame_equal(read_observations(tmp_path / "rows.csv"), whole, check_dtype=False)

    settings = ObservationSettings(sources=[{"path": str(tmp_path / "[part]*")}])
    before = sources.source_stamps(settings, NOON)
    write_odim(tmp_path / "[part]later", BOTH, {"NI": 8.0}, time="120500")
    write_odim(tmp_path / "[part]other", BOTH, {"NI": 8.0}, site={"lat": 61.0, "lon": 179.9, "height": 0.0})
    assert sources.source_stamps(settings, NOON) != before
    assert len(sources.gather_observations(settings, NOON, timedelta(minutes=5))) == 2 * len(whole)
    with pytest.raises(InputError, match="read fewer at once"):
        read_observations(tmp_path / "[part]*", max_megabytes=0.3)
    with pytest.raises(InputError, match="no such file"):
        read_observations(tmp_path / "none*")


def test_unusable_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="ODIM product of the kind COMP"):
        read_observations(write_odim(tmp_path / "a", BOTH, kind="COMP"))
    with pytest.raises(InputError, match="is not a date"):
        read_observations(write_odim(tmp_path / "a", BOTH, time="996100"))
    with pytest.raises(InputError, match="max_megabytes"):
        gzipped = tmp_path / "a.gz"
        gzipped.write_bytes(gzip.compress(write_odim(tmp_path / "a", BOTH).read_bytes()))
        read_observations(gzipped, max_megabytes=0.15)
    for content in ((tmp_path / "a").read_bytes()[:30_000], b"AR2V0006.001" + bytes(5000), b"ARCHIVE2"):
        (tmp_path / "b").write_bytes(content)
        with pytest.raises(InputError, match="damaged or cut off"):
            read_observations(tmp_path / "b")


def test_a_cut_off_nexrad_volume_keeps_its_whole_rays(sample_data, tmp_path):
    for name, unpacked in (("KLBB20160601_150025_V06", bytes), ("KTLX19990503_235621.gz", gzip.decompress)):
        (tmp_path / "cut").write_bytes(unpacked((sample_data / "radar" / name).read_bytes())[:600_000])
        table, said = read(tmp_path / "cut", radar={"range_km": 40})
        assert "sweep 1: the volume is cut off" in said
        assert len(table) > 30
        with pytest.raises(InputError, match="cut off"):
            read_observations(tmp_path / "cut", strict=True)


def test_cfradial_without_a_site_or_nyquist_velocity(sample_data, tmp_path):
    shutil.copyfile(original := sample_data / "radar/MLL2217907250U.003.nc", tmp_path / "a.nc")
    with netCDF4.Dataset(tmp_path / "a.nc", "r+") as file:
        site = [float(file[name][...]) for name in ("latitude", "longitude", "altitude")]
        for name in ("latitude", "longitude", "altitude", "nyquist_velocity"):
            file.renameVariable(name, f"former_{name}")
    said = read(tmp_path / "a.nc")[1]
    assert "radar.site" in said
    assert "radar.nyquist_velocity" in said
    given = {"site": dict(zip(("latitude", "longitude", "height_m"), site, strict=True)), "nyquist_velocity": 8.25}
    pd.testing.assert_frame_equal(read(tmp_path / "a.nc", radar=given)[0], read(original)[0])


HELCHTEREN, CAPTAINS_FLAT = (51.0691, 5.4064, 140), (-35.661, 149.512, 1383)
# File, time, site, sweeps, and of the lowest sweep: shape, gate length, count and maximum.
SAMPLES = [
    ("40_20181220_060630.pvol.h5", "2018-12-20 06:06", CAPTAINS_FLAT, 14, (360, 598), 500, 32238, 69.0),
    ("40_20181220_061230.pvol.h5", "2018-12-20 06:12", CAPTAINS_FLAT, 14, (360, 598), 500, 31638, 67.0),
    *(
        (f"helchteren/2020020713{minute:02}00.rad.behel.pvol.{name}.scanz.hdf", f"2020-02-07 13:{minute:02}",
         HELCHTEREN, 12, (360, 800), 250, count, None)
        for name, counts in (("dbzh", (58202, 58253, 58760, 58591)), ("vrad", (31958, 31861, 31827, 32801)))
        for minute, count in zip((0, 5, 10, 15), counts, strict=True)
    ),
    ("belgium3/behel.pvol.hdf", "2019-06-06 00:00", HELCHTEREN, 12, None, None, 234738, 62.0),
    ("belgium3/bejab.pvol.hdf", "2019-06-06 00:00", (51.1917, 3.0642), 11, (360, 598), 500, 137540, 68.5),
    ("belgium3/bewid.pvol.hdf", "2019-06-06 00:00", (49.9143, 5.5056), 11, (360, 1000), 250, 172599, 63.0),
    ("KLBB20160601_150025_V06", "2016-06-01 15:00", (33.6541, -101.8142), 11, (720,), 250, None, 59.5),
    ("KTLX19990503_235621.gz", "1999-05-03 23:56", (np.nan, np.nan), 16, (367,), 1000, None, 62.5),
    ("MLL2217907250U.003.nc", "2022-06-28 07:21", (46.0408, 8.8332, 1626), 1, (360, 492), 500, 21055, 66.5),
]  # fmt: skip
NYQUIST = {"40_2": 39, "helc": 7.35, "KLBB": 22.56, "KTLX": 26.1, "MLL2": 8.25}


@pytest.mark.system
@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample[0])
def test_sample_volumes_read_to_their_published_facts(sample_data, sample):
    name, time, site, sweeps, shape, gate_m, count, highest = sample
    volume = gates(sample_data / "radar" / name, **({"reflectivity_field": "DBZH"} if name.endswith("h5") else {}))
    assert f"{volume.time:%Y-%m-%d %H:%M}" == time
    assert volume.site[: len(site)] == pytest.approx(site, abs=1e-4, nan_ok=True)
    assert len({(one.elevation, one.nyquist, one.azimuth.tobytes()) for one in volume.sweeps}) == sweeps
    lowest = min(volume.of("velocity" if "vrad" in name else "reflectivity"), key=lambda one: round(one.elevation, 1))
    values = lowest.values[np.isfinite(lowest.values)]
    assert not shape or lowest.values.shape[: len(shape)] == shape
    assert not gate_m or np.diff(lowest.range) == pytest.approx(gate_m, abs=0.1)
    assert not count or len(values) == count
    assert not highest or values.max() == highest
    if "vrad" in name:
        assert (values.min(), values.max()) == pytest.approx((-7.40, 7.34), abs=0.005)
    if name[:4] in NYQUIST and "dbzh" not in name:
        assert volume.of("velocity")[0].nyquist == pytest.approx(NYQUIST[name[:4]], abs=0.01)
    if name.startswith("KTLX"):
        assert volume.of("velocity")[0].range[:3].tolist() == [-375, -125, 125]


def test_unfolding_takes_the_jumps_out_of_a_real_sweep(sample_data):
    def jumps(unfold):
        options = ReadOptions(radar={"unfold": unfold, "blank_gates": "missing"}).radar
        values = prepare_volume(volume, options, pytest.fail).of("velocity")[0].values
        return sum(int((np.abs(np.diff(values, axis=axis)) > 12).sum()) for axis in (0, 1))

    volume = gates(sample_data / "radar/MLL2217907250U.003.nc")
    assert jumps(True) < 0.1 * jumps(False)


@pytest.mark.system
def test_the_worker_runs_in_a_process_of_its_own(sample_data, monkeypatch):
    path = sample_data / "radar/MLL2217907250U.003.nc"
    inside = read(path)[0]
    monkeypatch.undo()
    pd.testing.assert_frame_equal(read(path)[0], inside)


OB_RADAR = """TOTAL NUMBER =  1
#-----------------#

RADAR      NEW TOWN 260.000    35.000     400.0  2020-06-01_12:00:00     2     3
#-------------------------------------------------------------------------------#

FM-128 RADAR   2020-06-01_12:00:00        35.500      -100.000     400.0       3
         1400.0      -7.500   0       1.500        41.000   0       0.000
         2400.0 -888888.000 -88 -888888.000      -999.990   0       2.000
         3400.0    -999.990   0       1.000   -888888.000 -88 -888888.000
FM-128 RADAR   2020-06-01_12:00:00        35.000       -99.500     400.0       1
          900.0       3.000  -5       1.000        12.000   0       1.000
"""


@pytest.mark.parametrize("spelled", [str, str.lower, lambda text: text.replace("   ", " ").replace("\n", "\r\n")])
def test_ob_radar_keeps_no_rain_apart_from_missing(tmp_path, spelled):
    (tmp_path / "ob.radar").write_text(spelled(OB_RADAR), newline="")
    table, said = read(tmp_path / "ob.radar")
    assert not said
    assert table[["variable", "height", "value", "error", "flag"]].fillna(-1).values.tolist() == [
        ["radial_velocity", 1400, -7.5, 1.5, "ok"],
        ["radial_velocity", 900, 3, 1, "provider"],
        ["reflectivity", 1400, 41, -1, "ok"],
        ["reflectivity", 2400, 0, 2, "ok"],
        ["reflectivity", 900, 12, 1, "ok"],
    ]
    assert set(table["station"].str.upper()) == {"NEW TOWN"}
    tilt = 1000 / 55_597 + 55_597 / 17e6
    assert table.loc[0, ["beam_east", "beam_north", "beam_up"]].tolist() == pytest.approx([0, 1, tilt], abs=3e-4)


def test_a_cut_off_ob_radar_keeps_its_whole_columns(tmp_path):
    for end in (OB_RADAR.rindex("FM-128"), len(OB_RADAR) - 20):
        (tmp_path / "ob.radar").write_text(OB_RADAR[:end])
        table, said = read(tmp_path / "ob.radar")
        assert table["value"].tolist() == [-7.5, 41, 0]
        assert "Left out 1 report" in said


def test_the_sample_ob_radar(sample_data):
    table, said = read(sample_data / "obs/wrfda/ob.radar.20200818-00")
    echoes = table[table["variable"] == "reflectivity"]
    assert (len(echoes), len(table)) == (5246, 2 * 5246)
    assert len(echoes.drop_duplicates(["station", "time", "latitude", "longitude"])) == 2797
    assert echoes.iloc[0][["value", "height", "station"]].tolist() == [14, 8159.4, "CEM"]
    assert echoes["station"].nunique() == 4
    assert table.loc[0, "beam_east"] < -0.97
    assert "observations.errors.radar" in said
    assert "Left out" not in said
