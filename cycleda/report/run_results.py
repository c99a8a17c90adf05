"""A run's stored results, read and pooled for its report."""

from pathlib import Path

import pandas as pd

from cycleda.report.cards import REFERENCES
from cycleda.report.pooling import pool_tables
from cycleda.store.results import read_tables
from cycleda.store.run import experiment_of
from cycleda.store.status import status_and_records
from cycleda.verification.cycle import select_overall
from cycleda.verification.summary import to_customary_units


class RunResults:
    """What the sections of a report read from a run directory.

    Attributes:
        run: The directory.
        experiment: Its settings.
        status: Its status, as `cycleda status` has it.
        records: The time and record of each finished cycle.
        series: Each cycle's scores over all levels.
        late_cycles: The times of the later half of the scored cycles, which leaves out the spin-up.
        late_tables: Name -> each stored table, for those cycles.
        full_tables: The tables `amounts` and `total` (of observation impact) for the whole run, if it has them.
        pooled: The later half's scores with their intervals, in SI units.
        customary: The same in customary units.
        references: What the scores are against, the most independent first.
    """

    def __init__(self, run: Path) -> None:
        self.run, self.experiment = run, experiment_of(run)
        self.status, self.records = status_and_records(run)
        self.series = select_overall(read_tables(run, ["scores"], self.records, brief=True)["scores"])
        cycles = self.series["cycle"].unique()
        self.late_cycles = cycles[len(cycles) // 2 :]
        late = [entry for entry in self.records if not len(cycles) or entry[0] >= self.late_cycles[0]]
        self.late_tables = read_tables(run, records=late)
        early = read_tables(run, ["amounts", "total"], self.records[: len(self.records) - len(late)])
        self.full_tables = {
            name: pd.concat([part[name] for part in (early, self.late_tables) if name in part], ignore_index=True)
            for name in {"amounts", "total"} & (early.keys() | self.late_tables.keys())
        }
        self.pooled = pool_tables(self.late_tables)
        self.customary = to_customary_units(self.pooled)
        self.references = [name for name in REFERENCES if name in set(self.late_tables["scores"]["against"])]
