"""GRIB 2 and the grids that the sample data lacks, written with ecCodes."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import eccodes
import numpy as np
import pyproj
import pytest
from pytest import approx

from cycleda import InputError, InputWarning, open_fields
from cycleda.gridded import grib_decoder
from cycleda.grids import GlobalGrid, grid_of


def corners(north, west, south, east):
    names = ("latitudeOfFirst", "longitudeOfFirst", "latitudeOfLast", "longitudeOfLast")
    return {f"{name}GridPointInDegrees": value for name, value in zip(names, (north, west, south, east), strict=True)}


STEPS = {"iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
SMALL = {"Ni": 4, "Nj": 3} | corners(42, 358, 40, 1) | STEPS
RAMP = np.arange(12.0)
AT_500 = {"typeOfLevel": "isobaricInhPa", "level": 500}


def message(name, values, grid=SMALL, sample="GRIB2", **keys):
    handle = eccodes.codes_grib_new_from_samples(sample)
    for key, value in (grid | {"dataDate": 20200101, "dataTime": 0, "shortName": name} | keys).items():
        (eccodes.codes_set_array if key == "pv" else eccodes.codes_set)(handle, key, value)
    eccodes.codes_set(handle, "bitsPerValue", 24)
    eccodes.codes_set_values(handle, np.ravel(values).astype(float))
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


@pytest.fixture
def write_and_open(tmp_path):
    def write(*messages, **options):
        (path := tmp_path / f"{len(list(tmp_path.iterdir()))}.grib").write_bytes(b"".join(messages))
        return open_fields(path, **options)

    return write


def test_a_file_like_the_gfs(write_and_open):
    ncep = {"centre": "kwbc"} | SMALL
    fields = write_and_open(
        b"****0000177770****\nHEADING 010000\r\r\n",
        message("t", 250 + RAMP, **AT_500, step=9),
        message("t", 220 + RAMP, typeOfLevel="isobaricInPa", level=40, step=9),
        message("t", 200 + RAMP, typeOfLevel="tropopause", step=9),
        message("mslet", 1e5 + RAMP, ncep, typeOfLevel="meanSea", step=9),
        message("prmsl", 1.01e5 + RAMP, typeOfLevel="meanSea", step=9),
        message("tp", RAMP, ncep, stepType="accum", stepRange="6-9"),
        *[message("tp", 2 * RAMP, ncep, stepType="accum", stepRange="0-9")] * 2,
    )
    assert list(fields.pressure) == [40, 50000] and list(fields.longitude % 360) == [358, 359, 0, 1]
    assert fields.t[0, :, 1, 2].values == approx([226, 256]) and fields.mslp[0, 0, 0] == 1.01e5
    assert fields.time.values == np.datetime64("2020-01-01T09") and fields.precip_period == np.timedelta64(9, "h")
    assert (fields.precip.max(), fields.precip_3h.max()) == (22, 11)
    assert "t (tropopause)" in fields.left_out and "mslet" in fields.left_out
    assert grid_of(fields).contains(np.array([41.0, 41.0]), np.array([0.5, 90])).tolist() == [True, False]
    assert pickle.loads(pickle.dumps(fields)).identical(fields)


def test_two_fields_in_one_message(write_and_open):
    u, v = (message(name, values, **AT_500) for name, values in (("u", RAMP), ("v", -RAMP)))
    place = 16
    while v[place + 4] != 4:
        place += int.from_bytes(v[place : place + 4])
    body = u[16:-4] + v[place:]
    fields = write_and_open(u[:8] + (16 + len(body)).to_bytes(8) + body, message("t", 250 + RAMP, **AT_500))
    assert fields.u.values.ravel() == approx(RAMP) and fields.v.values.ravel() == approx(-RAMP) and "t" in fields


def test_hybrid_levels_as_ecmwf_files_them(write_and_open):
    def on(level):
        return {"typeOfLevel": "hybrid", "level": level, "PVPresent": 1, "pv": [0.0, 20000, 10000, 0, 0, 0.1, 0.6, 1.0]}

    ps = 9e4 + 1000 * RAMP
    levels = [message("t", 200 + 30 * level + RAMP, **on(level)) for level in (3, 2)]
    fields = write_and_open(message("lnsp", np.log(ps), **on(1)), message("z", 9.80665 * RAMP, **on(1)), *levels)
    assert list(fields.model_level) == [2, 3] and "z" not in fields
    assert fields.p.values.reshape(2, -1) == approx(np.array([15000 + 0.35 * ps, 5000 + 0.8 * ps]), rel=1e-6)
    assert fields.orography.values.ravel() == approx(RAMP, abs=1e-4) and fields.ps.values.ravel() == approx(ps)


def test_members_but_not_their_spread(write_and_open):
    members = [message("t", 250 + RAMP + n, **AT_500, productDefinitionTemplateNumber=1, number=n) for n in (7, 0)]
    spread = message("t", RAMP, **AT_500, productDefinitionTemplateNumber=2, derivedForecast=4)
    fields = write_and_open(*members, spread)
    assert list(fields.member) == [0, 7] and fields.t[0, :, 0, 0, 0].values == approx([250, 257])


def test_overlapping_forecasts(write_and_open):
    both = message("2t", 280 + RAMP, step=12), message("2t", 290 + RAMP, dataTime=600, step=6)
    with pytest.warns(InputWarning, match="shortest"):
        assert write_and_open(*both).t2m.min() == 290
    assert write_and_open(*both, reference_time="2020-01-01T01:00+01:00").t2m.min() == 280
    with pytest.raises(InputError, match="no forecast that starts at 2020-01-02"):
        write_and_open(*both, reference_time="2020010200")


@pytest.mark.parametrize("scanning", [0, 64, 128, 32, 16, 192])
@pytest.mark.parametrize(
    ("grid", "projection", "cone"),
    [
        (
            {"gridType": "lambert", "LoVInDegrees": 260, "Latin1InDegrees": 30, "Latin2InDegrees": 30},
            "+proj=lcc +lon_0=260 +lat_1=30 +lat_2=30",
            0.5,
        ),
        (
            {"gridType": "polar_stereographic", "orientationOfTheGridInDegrees": 260, "LaDInDegrees": -60},
            "+proj=stere +lat_0=-90 +lat_ts=-60 +lon_0=260",
            -1,
        ),
    ],
)
def test_projections_in_every_scanning_order(write_and_open, grid, projection, cone, scanning):
    to_map = pyproj.Proj(projection + " +R=6371229")
    x, y = to_map(300, 50 * np.sign(cone))
    steps = np.arange(4) * (-5e4 if scanning & 128 else 5e4), np.arange(3) * (5e4 if scanning & 64 else -5e4)
    longitude, latitude = to_map(*np.meshgrid(x + steps[0], y + steps[1]), inverse=True)
    grid = grid | {"shapeOfTheEarth": 6, "Nx": 4, "Ny": 3, "DxInMetres": 5e4, "DyInMetres": 5e4}
    grid |= {"latitudeOfFirstGridPointInDegrees": latitude[0, 0], "longitudeOfFirstGridPointInDegrees": 300}
    grid |= {"scanningMode": scanning, "resolutionAndComponentFlags": 8, "projectionCentreFlag": 128 * (cone < 0)}

    def scanned(values):
        values = values.copy()
        values[1] = values[1, ::-1] if scanning & 16 else values[1]
        return values.T if scanning & 32 else values

    wind = 10 * np.exp(1j * cone * np.radians(longitude % 360 - 260))  # a westerly, as the grid sees it
    given = {"10u": wind.real, "10v": wind.imag, "2t": 280 + latitude + longitude}
    fields = write_and_open(*(message(name, scanned(values), grid) for name, values in given.items()))
    assert fields.t2m.values[0] == approx((280 + fields.latitude + fields.longitude).values, abs=1e-3)
    assert fields.u10.values == approx(10, abs=1e-3) and fields.v10.values == approx(0, abs=5e-3)
    with pytest.raises(InputError, match="no partner"):
        write_and_open(message("10u", wind.real, grid))


def test_rotated_grid(write_and_open):
    grid = {"gridType": "rotated_ll", "Ni": 4, "Nj": 3} | corners(1, 10, -1, 13) | STEPS | {"uvRelativeToGrid": 1}
    grid |= {"latitudeOfSouthernPoleInDegrees": -40, "longitudeOfSouthernPoleInDegrees": 10}
    fields = write_and_open(message("10u", 0 * RAMP, grid), message("10v", 0 * RAMP + 10, grid))
    pole = np.full(12, -170.0), np.full(12, 40.0)
    bearing, _, distance = pyproj.Geod(a=1, b=1).inv(*grid_of(fields).locations()[::-1], *pole)
    assert 90 - np.degrees(distance) == approx(np.repeat([1, 0, -1], 4), abs=1e-4)
    assert fields.u10.values.ravel() == approx(10 * np.sin(np.radians(bearing)), abs=1e-3)  # towards the grid's pole
    assert fields.v10.values.ravel() == approx(10 * np.cos(np.radians(bearing)), abs=1e-3)


@pytest.mark.parametrize("sample", ["regular_gg_sfc_grib1", "reduced_gg_pl_32_grib2"])
def test_gaussian_grids(write_and_open, sample):
    def wave(latitude, longitude):
        return 280 + 10 * np.sin(np.radians(latitude)) + np.cos(np.radians(latitude)) * np.sin(np.radians(longitude))

    handle = eccodes.codes_grib_new_from_samples(sample)
    values = wave(*(eccodes.codes_get_array(handle, key) for key in ("latitudes", "longitudes")))
    eccodes.codes_release(handle)
    fields = write_and_open(message("t", values, {}, sample, **AT_500))
    assert isinstance(grid_of(fields), GlobalGrid)
    assert fields.latitude.values[::-1] == approx(GlobalGrid.gaussian(fields.sizes["latitude"]).latitude)
    assert np.abs(fields.t - wave(fields.latitude, fields.longitude)).max() < 0.025  # half a column's change


def test_refusals(write_and_open, tmp_path):
    whole = message("2t", 280 + RAMP)
    handle = eccodes.codes_grib_new_from_samples("sh_ml_grib2")
    for content, words in [
        (whole + whole[:-30], "cut short"),
        (whole[:30] + b"\x0d" + whole[31:], "damaged"),  # the thirteenth month
        (eccodes.codes_get_message(handle), "type 'sh'"),
        (message("tcc", RAMP), "nothing that cycleda can use: tcc"),
        (b"", "is empty"),
        (b"PK\x03\x04" + whole, "Unpack it"),
        (b"a note about GRIB files", "neither GRIB nor netCDF"),
    ]:
        with pytest.raises(InputError, match=words):
            write_and_open(content)
    eccodes.codes_release(handle)
    fields = write_and_open(whole)
    (tmp_path / "7.grib").write_bytes(b"replaced")
    with pytest.raises(InputError, match="has changed"):
        fields.load()


def test_lengths_that_do_not_add_up_and_a_lost_beginning(write_and_open):
    whole = message("t", 280 + RAMP, sample="GRIB1")
    assert write_and_open(whole, bytes(120), whole).t.max() == 291
    location = 8 + int.from_bytes(whole[8:11]) + 4
    for content in (
        whole[:location] + b"\xb6" + whole[location + 1 :],
        whole[:15] + b"\xc0" + whole[16:],
        whole[:10] + b"\x20" + whole[11:],
        whole + whole[4:] + whole,
    ):
        with pytest.raises(InputError, match="damaged in the message at byte"):
            write_and_open(content)


def test_damage_that_ends_or_hangs_eccodes_costs_only_that_file(write_and_open, monkeypatch):
    whole = message("t", 280 + RAMP, **AT_500)
    earlier = write_and_open(whole)
    with monkeypatch.context() as patch:
        patch.setattr(grib_decoder, "MAX_HEADER_SECONDS", 0.5)
        with pytest.raises(InputError, match="crashed or hung"):
            write_and_open(whole[:126] + b"\xff" + whole[127:])  # the unit of the time step
    with pytest.raises(InputError, match="no Gaussian grid has"):
        write_and_open(whole[:50] + b"\x28" + whole[51:])
    with pytest.raises(InputError, match="damaged"):
        write_and_open(whole[:43] + b"\x01" + whole[44:])  # the count of points
    assert earlier.t.max() == 291


def test_a_field_of_too_many_points_is_refused(write_and_open):
    whole = message("t", 280 + RAMP, **AT_500)
    with pytest.raises(InputError, match="100,000,001 points is damaged, or over 100,000,000"):
        write_and_open(whole[:43] + (100_000_001).to_bytes(4) + whole[47:])


def test_threads_share_the_decoder(write_and_open):
    fields = write_and_open(
        *(message("t", hpa + RAMP, typeOfLevel="isobaricInhPa", level=hpa) for hpa in range(100, 120))
    )
    with ThreadPoolExecutor(4) as pool:
        firsts = pool.map(lambda level: float(fields.t[0, level, 0, 0]), range(20))
    assert list(firsts) == list(range(100, 120))


def test_a_grib_1_message_beyond_its_length_field(write_and_open):
    grid = {"Ni": 2400, "Nj": 2401} | corners(60, 0, 36, 23.99) | dict.fromkeys(STEPS, 0.01)
    large = message("t", 280 + np.arange(2400 * 2401) % 7, grid, "GRIB1")
    assert len(large) > 2**24 and write_and_open(large).t.max() == 286


def test_several_grids(write_and_open, tmp_path):
    elsewhere = message("sp", 1e5 + RAMP, SMALL | corners(12, 358, 10, 1))
    with pytest.warns(InputWarning, match="several grids"):
        assert set(write_and_open(elsewhere, message("2t", 280 + RAMP), message("2d", 270 + RAMP))) == {"t2m", "td2m"}
    write_and_open(elsewhere), write_and_open(message("2t", 280 + RAMP))
    with pytest.raises(InputError, match=r"2\.grib is on another grid"):
        open_fields([tmp_path / "1.grib", tmp_path / "2.grib"])
