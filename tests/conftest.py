import os
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def sample_data():
    folder = Path(os.environ.get("CYCLEDA_SAMPLE_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not (folder / "obs").is_dir():
        message = f"no sample data in {folder}: set CYCLEDA_SAMPLE_DATA"
        if os.environ.get("CYCLEDA_NO_SKIPS"):
            pytest.fail(message)
        pytest.skip(message)
    return folder
