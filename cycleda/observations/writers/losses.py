"""Telling the user what a format cannot hold."""

from dataclasses import dataclass, field

import pandas as pd

from cycleda.observations.readers.base import pluralise


@dataclass
class Losses:
    """Phrases that name what a writer left out, for one warning."""

    notes: list[str] = field(default_factory=list)

    def keep(self, table: pd.DataFrame, wanted: pd.Series, others: str) -> pd.DataFrame:
        """Return the wanted rows. The rest are noted as, for example, '3 values <others> (t, q)'."""
        lost = table.loc[~wanted, "variable"]
        if len(lost):
            self.notes.append(f"{pluralise(len(lost), 'value')} {others} ({', '.join(sorted(lost.unique())[:8])})")
        return table[wanted]

    def keep_located(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the rows that have a value, a time and a position, and note the rest."""
        finite = table["value"].abs().lt(float("inf")) & table["time"].notna()
        on_earth = table["latitude"].abs().le(90) & table["longitude"].abs().le(360)
        return self.keep(table, finite & on_earth, "without a number, time or position")

    def note_columns(self, names: list[str]) -> None:
        """Note that these columns are lost, if there are any."""
        if names:
            self.notes.append(f"the columns {', '.join(names[:6])}{', ...' * (len(names) > 6)}")
