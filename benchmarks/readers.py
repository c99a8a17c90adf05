"""Read every sample observation file under the released commit and under this checkout, and compare rows and CPU time.

    make bench-readers ARGS="--only CSV PrepBUFR"

Each side reads in one process of its own, and the two take turns. A time is the least of REPEATS reads after the
first, and includes that of a decoding process.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from benchmarks.released_tree import CHECKOUT, DEFAULT_FOLDER, SourceTree, unpack_released
from benchmarks.targets import Target, conclude
from benchmarks.workspace import ROOT
from cycleda.cli.tables import print_table
from cycleda.observations.table import COLUMNS

REPEATS = 3
# The folder or pattern of each kind, and the floor of its CPU time over the released commit's.
KINDS = {
    "CSV": (("obs/*/*.csv", "obs/*/s*.csv.gz"), 1.15),
    "PrepBUFR": (("obs/prepbufr/*",), 1.25),
    "WMO BUFR": (("obs/wmo_bufr/*",), 1.15),
    "netCDF": (("obs/ioda/*", "obs/madis/*"), 1.15),
    "other text": (("obs/dart/*", "obs/igra2/*", "obs/wrfda/*", "precip/westcoast2010/*.ascii"), 1.15),
    "radar": (("radar/40_20181220_060630.pvol.h5", "radar/KLBB*", "radar/MLL*"), 1.15),
}


def map_columns(**columns: str) -> dict[str, dict[str, str]]:
    return {quantity: dict(zip(("name", "unit"), text.split(), strict=True)) for quantity, text in columns.items()}


# For the files whose headers do not state their units.
OPTIONS = {
    "SFC_obs.csv": {
        "platform": "metar",
        "columns": map_columns(
            t="tmpf degF", dewpoint="dwpf degF", mslp="mslp hPa", wind_speed="sknt knot", wind_direction="drct degree"
        ),
    },
    "UPA_obs.csv": {
        "platform": "sonde",
        "reference_time": "1993-03-14T12:00Z",
        "columns": map_columns(pressure="pressure hPa", height="height m", t="temperature degC"),
    },
}
READER = """
import json, resource, sys, warnings
from cycleda import read_observations
warnings.simplefilter("ignore")
def measure():
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
for line in sys.stdin:
    path, options, out = json.loads(line)
    start = measure()
    table = read_observations(path, **options)
    seconds = measure() - start
    if out:
        table.to_parquet(out)
    print(seconds, flush=True)
"""


def start_reader(tree: SourceTree) -> subprocess.Popen[str]:
    pipe = subprocess.PIPE
    return subprocess.Popen(
        [sys.executable, "-P", "-c", READER], env=tree.environment(), stdin=pipe, stdout=pipe, text=True
    )


def time_read(reader: subprocess.Popen[str], path: Path, out: Path | None = None) -> float:
    assert reader.stdin and reader.stdout
    print(json.dumps([str(path), OPTIONS.get(path.name, {}), out and str(out)]), file=reader.stdin, flush=True)
    return float(reader.stdout.readline() or sys.exit(f"{path} could not be read."))


def count_unmatched(one: pd.DataFrame, other: pd.DataFrame) -> int:
    """How many rows of one table the other lacks, to the last bit of every column that all tables have."""
    counts = [pd.util.hash_pandas_object(table[list(COLUMNS)], index=False).value_counts() for table in (one, other)]
    return int(counts[0].sub(counts[1], fill_value=0).clip(lower=0).sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS), metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--folder", type=Path, default=DEFAULT_FOLDER, help="where the released commit is unpacked")
    options = parser.parse_args()
    data = Path(os.environ.get("CYCLEDA_SAMPLE_DATA", ROOT / "../shared/data"))

    rows, targets, changed = [], [], 0
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        readers = [stack.enter_context(start_reader(tree)) for tree in (unpack_released(options.folder), CHECKOUT)]
        for kind in options.only:
            patterns, floor = KINDS[kind]
            paths = sorted(path for pattern in patterns for path in data.glob(pattern))
            totals = [0.0, 0.0]
            for path in paths or sys.exit(f"{data} has no {patterns[0]}. Set CYCLEDA_SAMPLE_DATA."):
                tables = []
                for reader in readers:
                    time_read(reader, path, scratch / "table")
                    tables.append(pd.read_parquet(scratch / "table"))
                turns = [[time_read(reader, path) for reader in readers] for _ in range(REPEATS)]
                seconds = list(map(min, zip(*turns, strict=True)))
                totals = [total + each for total, each in zip(totals, seconds, strict=True)]
                lost, added = count_unmatched(*tables), count_unmatched(*reversed(tables))
                changed += lost
                rows.append(
                    [str(path.relative_to(data)), len(tables[0]), lost, added, *(f"{each:.3f}" for each in seconds)]
                )
            ratio = totals[1] / totals[0]
            targets.append(Target(f"{kind}: CPU time over the released commit's", ratio, floor=floor, goal=1))
    print_table(["file", "rows then", "changed or lost", "new", "CPU s then", "now"], rows)
    print()
    conclude([Target("rows that changed or were lost", changed, floor=0), *targets])


if __name__ == "__main__":
    main()
