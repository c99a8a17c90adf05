import pytest

from cycleda import read_observations


@pytest.fixture
def read(tmp_path):
    def read(content, name="a.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(tmp_path / name, **options)

    return read
