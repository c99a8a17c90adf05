"""Small runs that cycleda 0.1.0 stored, from made-up inputs. Never make them again.

Each tests/store/format-1-NAME.tar.gz holds the user's `mine.yaml` and input files, the run directory `run`, and the
scores that 0.1.0 gave for it.

    tiled    LETKF in 3 tiles, with time slots, SPPT, withheld stations and long forecasts
    4dvar    a sliding window of two intervals, with the B that the model trained
    hybrid   E3DVar with the user's covariance file and adaptive inflation
    set      two variants with two seeds, which share files through hard links
    gauges   three days of precipitation maps, also regridded

A run stores absolute paths, and its fingerprints hash them. So these name their inputs as /proc/self/cwd/NAME, which
on Linux is right wherever the archive is unpacked, as long as that is the current folder.
"""

import tarfile
from pathlib import Path


def unpack_run(name, folder):
    """Unpack an archive into `folder`, with the modification times that fingerprints hash, and return its run."""
    with tarfile.open(Path(__file__).parents[1] / f"store/format-1-{name}.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # Python has it from 3.11.4
        archive.extractall(folder)
    return folder / "run"
