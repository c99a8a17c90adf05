"""Reads radar volumes with xradar, in a process of its own (see `base.isolation`).

A sweep is one quantity on one cone: values [ray, gate], with NaN for "missing" and -inf for "no echo".
"""

import io
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xradar.io import open_cfradial1_datatree
from xradar.io.backends.nexrad_level2 import NEXRADLevel2File
from xradar.io.backends.odim import OdimBackendEntrypoint

Reply = tuple[str, Any]

# By preference: reflectivity as the provider has cleaned it, and velocity as measured.
# The long ones are CF standard names.
_NAMES = {
    "reflectivity": (
        "DBZH_CLEAN", "DBZH", "DBZ", "corrected_reflectivity", "reflectivity", "REF", "DBZV", "TH",
        "equivalent_reflectivity_factor", "radar_equivalent_reflectivity_factor_h",
    ),
    "velocity": (
        "VRADH", "VRAD", "VEL", "velocity", "VRADV", "VRADDH", "corrected_velocity",
        "radial_velocity_of_scatterers_away_from_instrument", "radial_velocity_of_scatterers_away_from_instrument_h",
    ),
    "correlation": ("RHOHV", "RHO", "cross_correlation_ratio", "cross_correlation_ratio_hv"),
}  # fmt: skip
_UNFOLDED = ("VRADDH", "corrected_velocity")
_NEXRAD_HEADER, _NEXRAD_RECORD = 24, 2432
_NEXRAD_DEGREES = 180 / 2**15


def serve(request: dict[str, Any]) -> Iterator[Reply]:
    """Read the file `data` of a `format`, with the user's names for its `fields` where they are given.

    Replies start with a word: volume, sweep, fields, skipped, damaged, and finally done or failed.
    """
    read = {"odim": _read_odim, "cfradial": _read_cfradial, "nexrad": _read_nexrad}[request["format"]]
    try:
        with warnings.catch_warnings(action="ignore"):
            yield from read(request["data"], request["fields"])
    except Exception as error:  # xradar raises whatever a bad header leads it to
        yield "failed", f"{type(error).__name__}: {error}"[:200]
    else:
        yield "done", None


def _choose_fields(present: Mapping[str, str], given: Mapping[str, str | None]) -> dict[str, str]:
    """Quantity -> field, among fields that are given with their standard names."""
    spellings = {standard.lower(): name for name, standard in reversed(list(present.items()))}
    spellings |= {name.lower(): name for name in present}
    chosen = {}
    for quantity, usual in _NAMES.items():
        own = given.get(quantity)
        wanted = [name.lower() for name in ((own,) if own else usual)]
        if found := next((spellings[name] for name in wanted if name in spellings), None):
            chosen[quantity] = found
    return chosen


def _make_sweep_reply(quantity: str, name: str, values: NDArray[Any], **geometry: Any) -> Reply:
    azimuth = np.asarray(geometry.pop("azimuth"), float) % 360
    order = np.argsort(azimuth, kind="stable")[: np.isfinite(azimuth).sum()]
    rays = {"azimuth": azimuth[order], "values": values[order].astype(np.float32)}
    return "sweep", {"quantity": quantity, "field": name, "unfolded": name in _UNFOLDED, **rays, **geometry}


def _as_text(given: Any) -> str:
    given = np.ravel(given)[0]
    return (given.decode("utf-8", "replace") if isinstance(given, bytes) else str(given)).strip("\0 ")


def _as_number(given: Any) -> float:
    values = np.ravel(np.asarray(np.nan if given is None else given, float))
    return float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else np.nan


def _read_odim(data: bytes, given: Mapping[str, str | None]) -> Iterator[Reply]:
    copy = io.BytesIO(data)
    with h5py.File(copy, "r+") as file:
        what, where = file["what"].attrs, file.require_group("where").attrs
        if (kind := _as_text(what.get("object", "PVOL"))) not in ("PVOL", "SCAN"):
            yield "skipped", f"it is an ODIM product of the kind {kind}"
            return
        where.update({name: np.nan for name in ("lat", "lon", "height") if name not in where})  # xradar needs them
        source = dict(re.findall(r"(\w+):([^,;]+)", _as_text(what.get("source", ""))))
        name = next((source[key] for key in ("NOD", "PLC", "RAD", "WMO") if key in source), "")
        site = [_as_number(where[key]) for key in ("lat", "lon", "height")]
        yield "volume", (name, f"{_as_text(what['date'])}T{_as_text(what['time'])}", *site)
        numbers = sorted(int(key[7:]) for key in file if re.fullmatch(r"dataset\d+", key))
        hows = {number: _odim_how(file, file[f"dataset{number}"]) for number in numbers}
    for number, how in hows.items():
        with OdimBackendEntrypoint().open_dataset(copy, group=f"sweep_{number - 1}", mask_and_scale=False) as scan:
            yield from _read_odim_scan(scan, how, given)


def _odim_how(file: h5py.File, dataset: h5py.Group) -> dict[str, Any]:
    """A group inherits what it does not say itself."""
    groups = [file, dataset, *(dataset[key] for key in dataset if key.startswith("data"))]
    return {key: value for group in groups if "how" in group for key, value in group["how"].attrs.items()}


def _read_odim_scan(scan: xr.Dataset, how: dict[str, Any], given: Mapping[str, str | None]) -> Iterator[Reply]:
    if "azimuth" not in scan.dims:
        yield "skipped", "it scans in elevation"
        return
    present = {str(name): "" for name, field in scan.data_vars.items() if field.ndim == 2}
    yield "fields", list(present)
    high, low, wavelength = (_as_number(how.get(key)) for key in ("highprf", "lowprf", "wavelength"))
    nyquist = _as_number(how.get("NI"))
    if not nyquist > 0:  # wavelength x PRF / 4, and two frequencies act as one of high low / (high - low)
        metres = wavelength / 100 if wavelength > 0.5 else wavelength
        nyquist = metres / 4 * (high * low / (high - low) if 0 < low < high else high)
    turned = 0 if "startazA" in how else np.nan_to_num(_as_number(how.get("astart")))
    geometry = {"azimuth": scan["azimuth"].values + turned, "range": scan["range"].values.astype(float)}
    geometry |= {"elevation": float(scan["sweep_fixed_angle"]), "nyquist": nyquist}
    for quantity, name in _choose_fields(present, given).items():
        values, empty, told = _decode_odim_values(scan[name])
        if quantity == "reflectivity" and told:
            filtered = np.isfinite(_decode_odim_values(scan["TH"])[0]) & (name != "TH") if "TH" in present else False
            values[empty & ~np.asarray(filtered)] = -np.inf
        yield _make_sweep_reply(quantity, name, values, tells_no_echo=told, **geometry)


def _decode_odim_values(field: xr.DataArray) -> tuple[NDArray[Any], NDArray[np.bool_], bool]:
    """The values, the gates marked "undetect", and whether that mark differs from "nodata"."""
    codes, nodata, undetect = field.values, field.attrs.get("_FillValue"), field.attrs.get("_Undetect")
    values = codes * float(field.attrs.get("scale_factor", 1)) + float(field.attrs.get("add_offset", 0))
    empty = codes == undetect
    return np.where(empty | (codes == nodata) | ~np.isfinite(values), np.nan, values), empty, bool(nodata != undetect)


def _read_cfradial(data: bytes, given: Mapping[str, str | None]) -> Iterator[Reply]:
    with tempfile.NamedTemporaryFile(suffix=".nc") as copy:
        copy.write(data)
        copy.flush()
        time = _prepare_cfradial(copy.name)
        with open_cfradial1_datatree(copy.name) as tree:
            scans = [node.to_dataset() for name, node in tree.children.items() if name.startswith("sweep_")]
            if any(np.nanstd(tree[key].values) > 1e-3 for key in ("latitude", "longitude")):
                yield "skipped", "the radar moves"
                return
            site = [_as_number(tree[key].values) for key in ("latitude", "longitude", "altitude")]
            yield "volume", (_as_text(tree.attrs.get("instrument_name", "")), time, *site)
            for scan in scans:
                yield from _read_cfradial_scan(scan, given)


def _prepare_cfradial(path: str) -> tuple[float, dict[str, str]]:
    """Add what xradar needs of the site, and take out the times, whose zones xarray misreads.

    Returns the earliest time of a sweep's ray, and the attributes that say what it means.
    """
    import netCDF4

    with netCDF4.Dataset(path, "r+") as file:
        for name in {"latitude", "longitude", "altitude"} - set(file.variables):
            file.createVariable(name, "f8")[...] = np.nan
        time = file["time"]
        stated = {key: str(time.getncattr(key)) for key in ("units", "calendar") if key in time.ncattrs()}
        origin = next(
            (file[name] for name in ("time_reference", "time_coverage_start") if name in file.variables), None
        )
        if origin is not None and not re.search(r"\d", units := stated.get("units", "")):
            text = np.asarray(origin[...])
            date = _as_text(text.tobytes().partition(b"\0")[0] if text.dtype.kind == "S" else text)
            stated["units"] = f"{(units.split() or ['seconds'])[0]} since {date}"
        offsets = np.ma.filled(time[:].astype(float), np.nan)
        sweeps = zip(file["sweep_start_ray_index"][:], file["sweep_end_ray_index"][:], strict=True)
        earliest = np.nanmin(np.concatenate([offsets[first : last + 1] for first, last in sweeps]))
        time.setncatts({"units": "seconds since 1970-01-01", "calendar": "standard"})
        time[:] = np.arange(len(offsets))
    return float(earliest), stated


def _read_cfradial_scan(scan: xr.Dataset, given: Mapping[str, str | None]) -> Iterator[Reply]:
    if (mode := _as_text(scan["sweep_mode"].values)) in ("rhi", "manual_rhi", "vertical_pointing", "pointing"):
        yield "skipped", f"its mode is {mode}"
        return
    fields = {str(name): field for name, field in scan.data_vars.items() if field.ndim == 2 and "range" in field.dims}
    yield "fields", list(fields)
    kilometres = str(scan["range"].attrs.get("units", "")).lower().startswith("k")
    geometry = {"azimuth": scan["azimuth"].values, "range": scan["range"].values * (1e3 if kilometres else 1.0)}
    geometry |= {"elevation": _as_number(scan["elevation"].values), "nyquist": _as_number(scan.get("nyquist_velocity"))}
    present = {name: str(field.attrs.get("standard_name", "")) for name, field in fields.items()}
    for quantity, name in _choose_fields(present, given).items():
        values = fields[name].transpose(..., "range").values
        yield _make_sweep_reply(
            quantity, name, np.where(np.abs(values) < 1e3, values, np.nan), tells_no_echo=False, **geometry
        )


def _read_nexrad(data: bytes, given: Mapping[str, str | None]) -> Iterator[Reply]:
    """xradar's datasets lack the Nyquist velocity, and give all moments the gates of the first. Its records do not."""
    whole, compressed = _trim_nexrad(data)
    if not compressed and data[_NEXRAD_HEADER + 15] == 1:  # xradar takes the first record for metadata
        whole = whole[:_NEXRAD_HEADER] + bytes(_NEXRAD_RECORD) + whole[_NEXRAD_HEADER:]
    file = NEXRADLevel2File(whole)
    if not (sweeps := file.msg_31_header):
        raise ValueError("it has no whole ray")
    for number, rays in enumerate(sweeps):
        file.get_sweep(number)
        record = file.data[number]
        old, constants, moments = record["msg_type"] == 1, record["sweep_constant_data"], record["sweep_data"]
        if number == 0:
            where = constants["VOL"]
            site = [np.nan] * 3 if old else [where["lat"], where["lon"], where["height"] + where["feedhorn_height"]]
            start = np.datetime64(86400 * (rays[0]["collect_date"] - 1) + rays[0]["collect_ms"] // 1000, "s")
            yield "volume", (re.sub(r"\W", "", data[20:24].decode("ascii", "ignore")), str(start), *site)
        azimuth, elevation = (
            np.array([ray[key] for ray in rays]) * (_NEXRAD_DEGREES if old else 1)
            for key in ("azimuth_angle", "elevation_angle")
        )
        geometry = {"azimuth": azimuth, "elevation": (_as_number(elevation) + 180) % 360 - 180}
        geometry["nyquist"] = (rays[0] if old else constants["RAD"])["nyquist_vel"] / 100
        yield "fields", list(moments)
        for quantity, name in _choose_fields(dict.fromkeys(moments, ""), given).items():
            file.get_data(number, name)
            moment = moments[name]
            codes, first = np.vstack(moment.pop("data")), (moment["first_gate"] + 2**15) % 2**16 - 2**15
            values = np.where(codes > 1, (codes - np.float32(moment["offset"])) / np.float32(moment["scale"]), np.nan)
            if quantity == "reflectivity":
                values[codes == 0] = -np.inf  # below the threshold, whereas 1 is an echo of unknown range
            slant = first + float(moment["gate_spacing"]) * np.arange(codes.shape[1])
            yield _make_sweep_reply(quantity, name, values, tells_no_echo=True, range=slant, **geometry)
    if sweeps[-1][-1]["radial_status"] != 4:
        yield "damaged", f"sweep {len(sweeps)}"


def _trim_nexrad(data: bytes) -> tuple[bytes, bool]:
    """The file up to its last whole block or message, and whether it is compressed."""
    compressed, end = data[_NEXRAD_HEADER + 4 :].startswith(b"BZh"), _NEXRAD_HEADER
    while end + 16 <= len(data):
        if compressed:
            size = 4 + abs(int.from_bytes(data[end : end + 4], signed=True))
        else:
            size = 12 + 2 * int.from_bytes(data[end + 12 : end + 14]) if data[end + 15] == 31 else _NEXRAD_RECORD
        if end + size > len(data):
            break
        end += size
    return data[:end], compressed
