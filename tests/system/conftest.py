import pytest

from tests.support.services import browser_page, slurm_sandbox


@pytest.fixture(scope="session")
def slurm(require_program):
    require_program("sbatch")
    with slurm_sandbox() as folder:
        yield folder


@pytest.fixture
def page(require_program):
    require_program("chromium")
    with browser_page() as opened:
        yield opened
