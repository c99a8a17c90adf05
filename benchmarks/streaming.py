"""The memory of the steps around an analysis, which must not grow with the ensemble: `make bench-streaming`.

Each step runs from files on 10 and on 40 synthetic members of 50 levels. The peak is that of Python's and NumPy's
allocations, in units of one member, and so leaves out the interpreter and its libraries. Taking it to the full size
of benchmarks/scale.py errs on the high side, since buffers of a fixed size, and the waves of psi and chi, count for
more on a small grid.
"""

import tempfile
import tracemalloc
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.scale_case import FIELDS, FULL, LEVELS, TIME, state
from benchmarks.targets import Target, conclude
from cycleda.analysis.settings import AnalysisSettings
from cycleda.base import netcdf
from cycleda.cli.tables import print_table
from cycleda.grids import grid_of
from cycleda.observations.operators.hofx import observe
from cycleda.observations.table import make_table
from cycleda.product.pressure_levels import spread_on_pressure_levels
from cycleda.product.settings import ProductSettings
from cycleda.stages import covariance_files
from cycleda.stages.initial_members import average_files
from cycleda.stages.verification import read_projections, summarise_forecasts
from cycleda.store import archives, provenance
from cycleda.verification.impact import ErrorChange, Sensitivity, as_assimilated

SHAPE, FEW, MANY = (72, 90), 10, 40
COLUMN_BYTES = 4 * (len(FIELDS) * LEVELS + 1)


class Steps:
    """The steps, each on the first `count` members or samples in a folder."""

    def __init__(self, folder: Path, shape: tuple[int, int]) -> None:
        self.folder, self.truth = folder, state(shape, 0)
        self.members = [folder / f"member_{number:03}.nc" for number in range(1, MANY + 1)]
        for number, path in enumerate(self.members, 1):
            member, time = state(shape, number), TIME - timedelta(days=number)
            provenance.write(path, provenance.fingerprint(), member, TIME)
            sample = archives.build_sample(member, self.truth)
            provenance.write(archives.sample_path(folder / "archive", time), provenance.fingerprint(), sample, time)
        (folder / "b.nc").write_bytes(netcdf.encode(self.train_on_members(FEW)))

    def train_on_members(self, count: int) -> xr.Dataset:
        return covariance_files.from_member_files(self.members[:count], "balanced")

    def train_on_an_archive(self, count: int) -> object:
        return covariance_files.from_archives([self.folder / "archive"], "univariate", skip=MANY - count)

    def draw_members(self, count: int) -> object:
        out = Path(tempfile.mkdtemp(dir=self.folder))
        return covariance_files.perturb_file(self.members[0], self.folder / "b.nc", count, 1, 1, out)

    def average_first_members(self, count: int) -> object:
        return average_files(self.members[:count])

    def choose_samples(self, count: int) -> object:
        return archives.select_similar(self.truth, archives.list_samples([self.folder / "archive"])[-count:], 5)

    def estimate_impact(self, count: int) -> object:
        paths, mean = self.members[:count], provenance.read(self.members[0])
        latitude, longitude = grid_of(mean).random_locations(20, np.random.default_rng(0))
        where = {"latitude": latitude, "longitude": longitude, "pressure": 5e4}
        table = make_table(time=TIME, variable="t", value=[261.0] * 20, error=1.0, **where).assign(background=260.0)
        equivalents = np.stack([observe(provenance.read(path), table) for path in paths])
        change = ErrorChange(provenance.read(paths[1]), mean, self.truth, None)
        observed = as_assimilated(table, mean, equivalents, list(range(1, count + 1)))
        settings = AnalysisSettings(localization={"sigma_km": 20, "sigma_ln_p": 0.1})
        return Sensitivity(settings).impacts(mean, observed, read_projections(change, paths))

    def spread_of_the_product(self, count: int) -> object:
        pressures = 100 * np.array(ProductSettings().levels_hpa, float)
        return spread_on_pressure_levels(map(provenance.read, self.members[:count]), self.truth, pressures)

    def average_long_forecasts(self, count: int) -> object:
        return summarise_forecasts(self.members[:count])


FLOORS = {  # the peak with MANY, in members
    Steps.train_on_members: 29,
    Steps.train_on_an_archive: 14,
    Steps.draw_members: 15,
    Steps.average_first_members: 7,
    Steps.choose_samples: 4.5,
    Steps.estimate_impact: 12.5,
    Steps.spread_of_the_product: 6.5,
    Steps.average_long_forecasts: 4.5,
}


def measure_peak(step: Callable[[Steps, int], object], steps: Steps, count: int) -> int:
    tracemalloc.start()
    step(steps, count)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    rows, targets = [], []
    with tempfile.TemporaryDirectory(prefix="cycleda-streaming-") as folder:
        steps = Steps(Path(folder), SHAPE)
        steps.estimate_impact(2)  # compiling is not part of the figure
        for step, floor in FLOORS.items():
            name = step.__name__.replace("_", " ").capitalize()
            few, many = (measure_peak(step, steps, count) / (COLUMN_BYTES * np.prod(SHAPE)) for count in (FEW, MANY))
            rows.append((name, few, many, many * COLUMN_BYTES * np.prod(FULL) / 1e9))
            targets.append(Target(f"{name}: peak in members", many, floor))
            targets.append(Target(f"{name}: peak with {MANY} over {FEW}", many / few, floor=1.2))
    print_table(("peak, in members", f"with {FEW}", f"with {MANY}", "GB at full size"), rows)
    conclude(targets)


if __name__ == "__main__":
    main()
