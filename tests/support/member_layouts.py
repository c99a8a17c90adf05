"""One ensemble, written in the layouts that models use. Nothing here comes from cycleda's readers."""

import numpy as np
import xarray as xr

NOON = "2024-03-10T12:00:00Z"
LATITUDE, LONGITUDE = np.arange(-30.0, 31, 10), np.arange(0.0, 360, 20)
HALF_A, HALF_B = np.array([5000.0, 20000, 10000, 2000, 0]), np.array([0, 0.15, 0.55, 0.96, 1])
A, B = (HALF_A[1:] + HALF_A[:-1]) / 2, (HALF_B[1:] + HALF_B[:-1]) / 2
STATE = {"u": (5, 2), "v": (-3, 2), "t": (260, 1), "q": (5e-4, 2e-5), "ps": (99000, 100)}
UNITS = {  # a unit, and how many of it the SI value is
    "u": [("m s-1", lambda x: x), ("knots", lambda x: x * 3600 / 1852), ("km/h", lambda x: 3.6 * x)],
    "t": [("K", lambda x: x), ("degC", lambda x: x - 273.15), ("degF", lambda x: 1.8 * x - 459.67)],
    "q": [("1", lambda x: x), ("g/kg", lambda x: 1000 * x)],
    "ps": [("Pa", lambda x: x), ("hPa", lambda x: x / 100)],
    "orography": [("m", lambda x: x), ("m2 s-2", lambda x: 9.80665 * x)],
}
UNITS["v"] = [*UNITS["u"], ("meters per second", lambda x: x)]
NAMES = [
    {},
    {"u": "ua", "v": "va", "t": "ta", "q": "hus", "orography": "orog", "latitude": "lat", "longitude": "lon"},
    {"u": "U", "v": "V", "t": "T", "q": "Q", "ps": "PS", "orography": "PHIS", "latitude": "lat", "longitude": "lon"},
    {"ps": "sp", "orography": "z"},
]
CLOCKS = [
    (68.5, "days since 2024-01-01", "noleap"),
    (69.5, "days since 2024-01-01", "360_day"),
    (6, "hours since 2024-03-10 09:00:00 +03:00", "gregorian"),
]


def make_member(seed):
    """A member in cycleda's convention, on hybrid levels around the tropics."""
    random, dims = np.random.default_rng(seed), ("level", "latitude", "longitude")
    fields = {name: (dims, random.normal(*moments, (4, 7, 18))) for name, moments in STATE.items()}
    fields["ps"] = (dims[1:], fields["ps"][1][0])
    fields["orography"] = (dims[1:], 100 + 50 * np.sin(np.radians(LONGITUDE + LATITUDE[:, None])))
    levels = {"level": A / 1e5 + B, "level_a": ("level", A), "level_b": ("level", B)}
    return xr.Dataset(fields, {"latitude": LATITUDE, "longitude": LONGITUDE} | levels, {"valid_time": NOON})


def disguise(member, seed, packs=True):
    """The same state with other names, units, axes, coefficients, packing and calendar, chosen by the seed."""
    random = np.random.default_rng(seed)

    def choose(options):
        return options[random.integers(len(options))]

    file = member.drop_vars(["level_a", "level_b"]).drop_attrs()
    for name, options in UNITS.items():
        unit, convert = choose(options)
        file[name] = convert(file[name]).assign_attrs(units=unit)
    axis = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate"}
    if seed % 3 == 0:
        file = file.assign(hyam=("level", A / 1e5), hybm=("level", B), P0=((), 1000.0, {"units": "hPa"}))
        file["level"] = ("level", A / 100 + 1000 * B, axis | {"formula_terms": "a: hyam b: hybm p0: P0 ps: PS"})
    elif seed % 3 == 1:
        file = file.assign(ap=("level", A / 100, {"units": "hPa"}), b=("level", B))
        file["level"].attrs = axis | {"formula_terms": "ap: ap b: b ps: ps"}
    else:
        file = file.assign(hyai=("ilev", HALF_A, {"units": "Pa"}), hybi=("ilev", HALF_B))
        file["level"] = ("level", np.arange(1.0, 5), {"long_name": "hybrid level"})
    file = file.roll(longitude=(shift := int(random.integers(18))), roll_coords=True)
    file["longitude"] = LONGITUDE - 20 * shift
    file = file.isel({dim: slice(None, None, choose([1, -1])) for dim in ("level", "latitude", "longitude")})
    number, units, calendar = choose(CLOCKS)
    order = ["time", *random.permutation(["level", "latitude", "longitude"])]
    for name in STATE:
        file[name] = file[name].expand_dims("time").transpose(*order, missing_dims="ignore")
        if packs and random.random() < 0.5:
            low, high = float(file[name].min()), float(file[name].max())
            packing = {"scale_factor": (high - low) / 65530, "add_offset": (high + low) / 2, "_FillValue": -32767}
            file[name].encoding = packing | {"dtype": "int16"}
    file = file.assign_coords(time=("time", [number], {"units": units, "calendar": calendar}))
    return file.rename(choose(NAMES) | {"level": choose(["lev", "model_level"])})


def add_riders(file, dims):
    """Further variables of every type, on two of the file's dimensions."""
    count = np.arange(np.prod(shape := [file.sizes[dim] for dim in dims])).reshape(shape)
    return file.assign(
        sst=xr.Variable(
            dims, np.where(count % 3, 290 + count / 7, np.nan).astype("f4"), encoding={"_FillValue": -9999}
        ),
        soil=(dims, (count % 5 - 1).astype("i2"), {"_FillValue": np.int16(-1)}),
        snow=(dims, count.astype("i2"), {"scale_factor": 0.01}),
        mask=(dims, (count + 130).astype("u1"), {"_FillValue": np.uint8(255), "flag_values": np.array([1, 200], "u1")}),
        seeds=("word", np.array([2**64 - 1, 2**53 + 1, 3], "u8")),
        step=np.int64(7),
        w=(dims, count / 9, {"units": "Pa s-1"}),
    )


RIDERS = ("sst", "soil", "snow", "mask", "seeds", "step", "w")


def assert_same_riders(path, original):
    found, expected = (xr.load_dataset(each, decode_cf=False) for each in (path, original))
    for name in RIDERS:
        one, other = found.variables[name], expected.variables[name]
        assert (one.dims, one.dtype, one.values.tobytes()) == (other.dims, other.dtype, other.values.tobytes()), name
        np.testing.assert_equal(one.attrs, other.attrs)
