import gzip
import io
import subprocess
import sys
import zipfile

import pytest

from cycleda import InputError, InputWarning, read_observations
from cycleda.observations.readers import archives
from cycleda.observations.table import COLUMNS

HEADER = b"time,latitude,longitude,variable,value\n"


def rows(*values):
    return HEADER + b"".join(b"2020-01-01T00:00:00Z,1,2,t,%d\n" % value for value in values)


def make_zip(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "input.dat").write_bytes(data)
        return read_observations(tmp_path / "input.dat", **options)

    return read


def test_members_are_joined(read):
    members = {"a": rows(1), "sub/": b"", "sub/b": gzip.compress(rows(2, 3)), "__MACOSX/._a": b"\0\5\x16\7"}
    assert read(make_zip(members))["value"].tolist() == [1, 2, 3]


def test_concatenated_gzip_streams(read):
    data = rows(1, 2)
    assert read(gzip.compress(data[:50]) + gzip.compress(data[50:]) + bytes(9))["value"].tolist() == [1, 2]


def test_cut_gzip_never_yields_half_a_number(read):
    data = gzip.compress(rows(111, 222, 333), compresslevel=0)[:-10]
    with pytest.warns(InputWarning, match=r"input\.dat: byte \d+: .*cut off.*Left out 1 ") as caught:
        assert read(data)["value"].tolist() == [111, 222]
    assert len(caught) == 1
    with pytest.raises(InputError, match="cut off"):
        read(data, strict=True)


@pytest.mark.parametrize("data", [b"", b"\n\n", b"\xef\xbb\xbf", HEADER, gzip.compress(b""), make_zip({})])
def test_empty_files(read, data):
    with pytest.warns(InputWarning, match=r"input\.dat: .*holds no"):
        table = read(data)
    assert table.empty and tuple(table.columns) == COLUMNS


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (bytes(range(256)), {}, "not recognised"),
        (b"<html><body>404, not found</body></html>", {}, "not recognised"),
        (make_zip({"[Content_Types].xml": b""}), {}, "Save the table as CSV"),
        (make_zip({"a": rows(1)})[:-30], {}, "cut off or corrupt"),
        (gzip.compress(rows(111), compresslevel=0).replace(b"111", b"911"), {}, "corrupt"),
        (rows(*range(100)), {"max_megabytes": 0.001}, "over 0.001 MB"),
        (gzip.compress(bytes(5000)), {"max_megabytes": 0.001}, "decompresses to over"),
        (make_zip({"a": rows(*[1] * 20), "b": rows(*[1] * 20)}), {"max_megabytes": 0.001}, "decompresses to over"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(rows(1))))), {}, "nested over 3 deep"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_file(read, data, options, message):
    with pytest.raises(InputError, match=rf"input\.dat: .*{message}"):
        read(data, **options)


def test_expansion_and_members_are_limited(read, monkeypatch):
    monkeypatch.setattr(archives, "FREE_EXPANSION_BYTES", 1000)
    monkeypatch.setattr(archives, "MAX_MEMBERS", 1)
    with pytest.raises(InputError, match="expands over 200 times"):
        read(gzip.compress(bytes(1_000_000)))
    with pytest.raises(InputError, match="over 1 files"):
        read(make_zip({"a": rows(1), "b": rows(2)}))


def test_wrong_paths_and_options(tmp_path, read):
    with pytest.raises(InputError, match="absent: there is no such file"):
        read_observations(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_observations(tmp_path)
    with pytest.raises(InputError, match="Did you mean 'strict'"):
        read(rows(1), strikt=True)
    with pytest.raises(InputError, match="Did you mean 'little_r'"):
        read(rows(1), format="littler")


def test_csv_loads_no_binary_decoder(tmp_path):
    (tmp_path / "a").write_bytes(rows(1))
    code = "import sys, cycleda; cycleda.read_observations(sys.argv[1]); print({'numba', 'eccodes'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "a"], text=True).strip() == "set()"
