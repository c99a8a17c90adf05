import math
import struct

import numpy as np
import pandas as pd
import pytest

from cycleda import InputError, InputWarning, read_observations

KINDS = {7: "LAND_SFC_ALTIMETER", 9: "DOPPLER_RADIAL_VELOCITY", 11: "NOAA_19_AMSUA_TB"}
PLACE = (1.5 * math.pi, math.pi / 4, 1000.0)
DAY = 153006  # 2019-12-02


def binary(order, real):
    def record(codes, *values):
        body = struct.pack(order + codes.replace("r", real), *values)
        return struct.pack(f"{order}i", len(body)) + body + struct.pack(f"{order}i", len(body))

    def observation(value, mark, vertical, kind, own=b""):
        start = record("r", value) + record("r", mark) + record("3i", -1, -1, -1) + record("3ri", *PLACE, vertical)
        return start + record("i", kind) + own + record("2i", 3600, DAY) + record("r", 4)

    radar = record("3ri", *PLACE, 3) + record("3r", 1, 0, 0) + record("r", 30) + record("i", 1)
    return b"".join(
        [
            record("12s", b"obs_sequence") + record("20s", b"obs_type_definitions") + record("i", 3),
            *(record("i31s", number, name.ljust(31).encode()) for number, name in KINDS.items()),
            record("4i", 1, 1, 3, 3) + record("64s", b"observation") + record("64s", b"QC") + record("2i", 1, 3),
            observation(1013.25, 0, -1, 7),
            observation(-12, 9, 3, 9, radar),
            observation(250, 0, 2, 11, record("2i", 2, -123) + record("2r", 249, 251)),
        ]
    )


def text():
    def observation(key, value, mark, vertical, kind, own=""):
        place = " ".join(map(str, PLACE))
        definition = f"obdef\nloc3d\n{place} {vertical}\nkind\n{kind}\n{own}3600 {DAY}\n4.0D0\n"
        return f" OBS {key}\n{value}\n{mark}\n-1 -1 -1\n{definition}"

    kinds = "".join(f"{number} {name}\n" for number, name in KINDS.items())
    return (
        f" obs_sequence\nobs_kind_definitions\n3\n{kinds}num_copies: 1 num_qc: 1\nnum_obs: 3 max_num_obs: 3\n"
        "observation\nQC\nfirst: 1 last: 3\n"
        + observation(1, 1013.25, 0, -1, 7)
        + observation(2, -12, 9, 3, 9, "platform\nloc3d\n1 1 1 3\ndir3d\n1 0 0\n30\n1\n")
        + observation(3, 250, 0, 2, 11, "external_FO       2       3\n249\n251\n")
    ).encode()


FORMS = {"text": text(), "little 8": binary("<", "d"), "big 8": binary(">", "d"), "little 4": binary("<", "f")}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(tmp_path, form):
    (tmp_path / "seq").write_bytes(FORMS[form])
    table = read_observations(tmp_path / "seq", strict=True)
    assert table["variable"].tolist() == ["ps", "radial_velocity", "noaa_19_amsua_tb"]
    assert table["flag"].tolist() == ["ok", "provider", "ok"]
    assert set(table["time"]) == {pd.Timestamp("2019-12-02T01Z")}
    expected = [
        [45, -90, np.nan, 1000, 89875, 200, np.nan],
        [45, -90, np.nan, 1000, -12, 2, np.nan],
        [45, -90, 1000, np.nan, 250, 2, 251],
    ]
    numbers = table[["latitude", "longitude", "pressure", "height", "value", "error", "hofx_002"]]
    np.testing.assert_allclose(numbers, expected, rtol=2e-5)


@pytest.mark.parametrize("form", FORMS)
def test_cut_off(tmp_path, form):
    (tmp_path / "seq").write_bytes(FORMS[form][:-20])
    with pytest.warns(InputWarning, match=r"seq: (line|byte) \d+: .*Left out 1 observation "):
        assert len(read_observations(tmp_path / "seq")) == 2
    with pytest.raises(InputError, match="cut off"):
        read_observations(tmp_path / "seq", strict=True)


def test_sample(sample_data):
    path = sample_data / "obs/dart/obs_seq.final.1000"
    table = read_observations(path, strict=True)
    assert (len(table), (table["dart_type"] == "ACARS_TEMPERATURE").sum()) == (1000, 314)
    assert table["dart_qc"].value_counts().to_dict() == {0: 729, 6: 245, 7: 26}
    assert (table["flag"] == "provider").sum() == 245
    assert table.loc[0, ["value", "pressure", "variable", "platform"]].tolist() == [230.16, 23950, "t", "aircraft"]
    assert table["time"].between("2019-12-01T21:00Z", "2019-12-01T21:02Z").all()
    members = table.filter(like="hofx_")
    prior_mean = float(path.read_text().split("OBS        1\n")[1].split()[1])
    assert members.shape[1] == 80 and members.loc[0].mean() == pytest.approx(prior_mean, abs=1e-9)
