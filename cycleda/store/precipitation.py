"""The directory that `cycleda precip` writes."""

import hashlib
import json
from dataclasses import dataclass
from datetime import date
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import yaml

from cycleda.base import netcdf
from cycleda.base.errors import InputError
from cycleda.base.files import PARTIAL_SUFFIX, write_atomically
from cycleda.observations.table import OK
from cycleda.precipitation.background import background_files
from cycleda.precipitation.paths import file_signature
from cycleda.settings.loading import describe_differences, validate_settings
from cycleda.settings.precipitation import FIXED, Precipitation
from cycleda.store import provenance
from cycleda.store.layout import is_occupied, read_settings_file

RECORD = "precipitation.yaml"
FORMAT_VERSION = 1
MAX_SCORED = 5_000_000  # gauge-days, the latest


@dataclass(frozen=True)
class PrecipitationRun:
    """A directory of daily precipitation maps, with the settings that make them."""

    path: Path
    settings: Precipitation

    @classmethod
    def opened(cls, path: Path) -> "PrecipitationRun":
        """Open a directory with its recorded settings. Raise an InputError if it has none that can be used."""
        missing = f"it has no {RECORD}. Name the --out of `cycleda precip`."
        stored = read_settings_file(path / RECORD, missing, FORMAT_VERSION)
        return cls(path, validate_settings(Precipitation, stored, str(path / RECORD)))

    def require_compatible(self) -> None:
        """Maps that were made in different ways never share a directory. Settings that gave none bind nobody."""
        if (self.path / RECORD).exists():
            old, new = (run.settings.model_dump(mode="json", include=FIXED) for run in (self.opened(self.path), self))
            if (differences := list(describe_differences(old, new))) and (self.path / "maps").exists():
                raise InputError(
                    f"{self.path} was made with other settings: {'; '.join(differences)}. "
                    "Restore them to resume it, or choose another directory with --out."
                )
        elif is_occupied(self.path):
            raise InputError(f"{self.path} exists and holds no maps of ours. Choose a new or empty one with --out.")

    def record(self) -> None:
        """Store the settings, and delete what interrupted writes have left. The caller holds the lock."""
        self.require_compatible()
        header = {"format": FORMAT_VERSION, "packages": {name: version(name) for name in ("cycleda", "numpy", "scipy")}}
        content = {"stored_by": header} | self.settings.model_dump(mode="json")
        write_atomically(self.path / RECORD, yaml.safe_dump(content, sort_keys=False, allow_unicode=True).encode())
        for leftover in self.path.glob(f"*/.*{PARTIAL_SUFFIX}"):
            leftover.unlink()

    def file(self, kind: str, day: date) -> Path:
        """Return the path of a day's file. `kind` is gauges, maps, regridded or feedback."""
        return self.path / kind / f"{day}.nc"

    def maps(self, day: date) -> list[Path]:
        """List the paths of a day's map and, if the settings ask for one, its regridded map."""
        return [self.file(kind, day) for kind in ("maps", "regridded")[: 2 if self.settings.regrid_degrees else 1]]

    def store_gauges(self, day: date, table: pd.DataFrame) -> None:
        """Write a day's gauge values, unless the same ones are stored already."""
        fingerprint = hashlib.sha256(netcdf.encode(netcdf.table_to_dataset(table))).hexdigest()[:32]
        if not provenance.is_current(path := self.file("gauges", day), fingerprint):
            provenance.write(path, fingerprint, table, self.settings.end_of(day))

    def fingerprints(self, day: date) -> tuple[str, str]:
        """Return the fingerprints of the day's maps and of its feedback."""
        settings = self.settings
        paths, members = background_files(settings.background, day, settings.end_of(day))
        fixed = json.loads(settings.model_dump_json(include=FIXED), parse_int=float)  # a default of 1 is stored as 1.0
        maps = provenance.fingerprint(fixed, members, list(map(file_signature, paths)), self.file("gauges", day))
        beyond = settings.cross_validation and float(settings.cross_validation.beyond_km)
        return maps, provenance.fingerprint(maps, settings.scored_methods, beyond)

    def is_done(self, day: date) -> bool:
        """Return whether the day's files are current.

        The feedback is written last. A day with no usable gauge has no map.
        """
        feedback = self.file("feedback", day)
        if not provenance.is_current(feedback, self.fingerprints(day)[1]):
            return False
        whole = all(path.exists() and provenance.size(path) == path.stat().st_size for path in self.maps(day))
        return whole or not (provenance.read_table(feedback)["flag"] == OK).any()

    def feedback(self, days: list[date]) -> pd.DataFrame:
        """Join the feedback of the latest of these days, up to about `MAX_SCORED` rows, with a column `day`."""
        tables, rows = [], 0
        for day in reversed(days):
            tables.append(provenance.read_table(self.file("feedback", day)).assign(day=pd.Timestamp(day)))
            if (rows := rows + len(tables[-1])) >= MAX_SCORED:
                break
        return pd.concat(tables[::-1], ignore_index=True)
